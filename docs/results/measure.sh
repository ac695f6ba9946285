#!/bin/sh
# Count the errors and take the times behind docs/results.md and docs/speed.md, in runs/results.
# Name some groups, or none for all. Counting continues where it was stopped. `speed` needs an idle machine.
set -eu
export OMP_NUM_THREADS=1
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p runs/results
cd runs/results

UMI_8="--antennas 16 --users 8 --channel umi --power-control"
UMI_16="--antennas 64 --users 16 --channel umi --power-control"
KRONECKER="--channel kronecker:rx=0.7:tx=0.7"
SEED=2026 # used for nothing else

# count NAME VECTORS ARGUMENTS: every detector sees the same vectors.
count() {
    out=$1.json vectors=$2
    shift 2
    l2box ber "$@" --seed $SEED --min-errors 0 --max-vectors "$vectors" --out "$out" --resume
}

# hard NAME VECTORS SNR LINK RIVALS: OAMPNet is trained for the link. The wide `general` sharpens the ML estimate.
hard() {
    l2box train 64x32-16qam-oampnet $4 --snr $(($3 - 2)):$(($3 + 2)) --out "oampnet-$1" --resume --no-compare
    count "hard-$1" "$2" general general:search=0 search:k=64 general:search=512:restarts=8 \
        "oampnet-$1/best.ckpt" mmse $5 $4 --snr "$3" --ml
}

# The same with EP, both Sionna's and ours tuned for the link, and with Sionna's K-best.
hard_with_ep() {
    hard "$@" "sionna-ep $(l2box tune ep --vectors $(($2 / 6)) $4 --snr $(($3 - 1))) sionna-kbest vamp"
}

soft() {
    count "soft-$1" "$2" general mmse sionna-lmmse sionna-ep $4 --snr "$3" --soft
}

coded() {
    out=coded-$1.json
    shift
    l2box ber "$@" $UMI_8 --seed $SEED --target-bler 0.1 --min-errors 200 --max-vectors 49152 --out "$out" --resume
}

# own CHECKPOINT VECTORS SNR OTHERS: a specialist on its own link.
own() {
    count "own-$1" "$2" "$1" $4 unfolded general --snr "$3"
}

bench() {
    out=speed-$1.json
    shift
    l2box bench "$@" --seconds 4 --out "$out" --overwrite
}

[ $# -gt 0 ] || set -- hard large soft coded pusch grid own speed
for group; do
    case $group in
    hard)
        hard_with_ep umi 40000 14 "$UMI_16"
        hard_with_ep umi-64qam 40000 20 "$UMI_16 --qam 64"
        hard_with_ep umi-256qam 40000 26 "$UMI_16 --qam 256"
        hard_with_ep 16x16 100000 20 "--antennas 16 --users 16"
        hard_with_ep 32x32 30000 19 "--antennas 32 --users 32"
        hard_with_ep 64x32 30000 14 "--antennas 64 --users 32"
        hard_with_ep kronecker-64x32 30000 19 "--antennas 64 --users 32 $KRONECKER"
        ;;
    large)
        hard kronecker-128x64 30000 19 "--antennas 128 --users 64 $KRONECKER" vamp
        hard 128x128-18 20000 18 "--antennas 128 --users 128" vamp
        hard 128x128-19 20000 19 "--antennas 128 --users 128" vamp
        ;;
    soft)
        soft umi-16x8 10000 5:2:21 "$UMI_8"
        soft umi-64x16 6000 1:2:15 "$UMI_16"
        soft 16x16 6000 7:2:21 "--antennas 16 --users 16"
        soft 64x32 3000 2:2:14 "--antennas 64 --users 32"
        soft kronecker-64x32 3000 8:2:20 "--antennas 64 --users 32 $KRONECKER"
        soft 128x128 300 8:2:18 "--antennas 128 --users 128"
        ;;
    coded)
        coded high general sionna-ep sionna-lmmse --code ldpc:k=768:n=1024 --snr 11:0.25:18
        coded high-passes general ep sionna-mmse-pic --code ldpc:k=768:n=1024 --passes 3 --snr 10:0.25:15
        coded half general sionna-ep sionna-lmmse --code ldpc:k=512:n=1024 --snr 8:0.25:12
        coded half-passes general ep sionna-mmse-pic --code ldpc:k=512:n=1024 --passes 3 --snr 6:0.25:10
        ;;
    pusch) python "$here/../pusch.py" general --seed $SEED --out pusch.json --overwrite ;;
    grid) python "$here/grid.py" general --seed $SEED --out grid.json ;;
    own)
        own 128x128-16qam-plus 10000 19 128x128-16qam
        own 64x32-16qam-plus 20000 12:14 "64x32-16qam 64x32-16qam-oampnet"
        own 64x16-16qam-plus 20000 10 64x16-16qam
        own 16x16-16qam-plus 20000 20 16x16-16qam
        own 64x32-qpsk-plus 20000 7 ""
        own 64x32-64qam-plus 20000 20 ""
        own 64x16-16qam-plus-umi 20000 14 ""
        ;;
    speed)
        bench umi general search:k=64 $UMI_16 --snr 14
        bench 64x32 general search:k=64 --sizes 64x32 --snr 14
        bench 128x128 general search:k=64 --sizes 128x128 --snr 18
        bench worst-umi general $UMI_16 --snr 2 --peers none
        bench worst-64x32 general --sizes 64x32 --snr 4 --peers none
        bench worst-128x128 general --sizes 128x128 --snr 14 --peers none
        bench llr general $UMI_16 --snr 14 --llr --peers lmmse,ep
        bench slot general $UMI_16 --snr 14 --llr --sharing 12 --vectors 39312 --peers none
        bench sizes general --sizes 64x32 --snr 14 --vectors 1,20000,200000 --peers none
        bench mmse mmse --sizes 64x16,64x32 --snr 14 --vectors 1024,2048,8192 --peers none
        ;;
    *)
        echo "measure.sh: unknown group $group" >&2
        exit 2
        ;;
    esac
done
