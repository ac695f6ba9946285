#!/bin/sh
# Train the variants of the ablation table in runs/ablation, and count their errors on the same draws.
# It takes about 15 minutes on one core, and continues where it was stopped.
set -eu
export OMP_NUM_THREADS=1
mkdir -p runs/ablation
cd runs/ablation

train() {
    name=$1
    shift
    l2box train --antennas 64 --users 64 --snr 17:22 --layers 20 --learn all --steps 1000 \
        --channels-per-step 4 --validate-every 250 "$@" --out "$name" --resume --no-compare
}

train penalties --learn penalties
train six-more --freeze carry,look_ahead,dual_gain,dual_decay
train ten-more --no-staircase
train staircase
train plain-entropy --loss-floor 10
train half --layers 10 --steps 500
train grown --init half/best.ckpt --steps 750
train longer --steps 3000 --lr 0.01
train high-rate --lr 0.05
train branches --branches 4

l2box ber penalties/best.ckpt six-more/best.ckpt ten-more/best.ckpt staircase/best.ckpt plain-entropy/best.ckpt \
    grown/best.ckpt longer/best.ckpt high-rate/best.ckpt branches/best.ckpt unfolded \
    --snr 18,20 --min-errors 0 --max-vectors 20000 --out ablation.json --resume
