#!/bin/sh
# Count the errors behind docs/results.md, in runs/results. Name some tables, or none for all (40 minutes on one core).
# It continues where it was stopped.
set -eu
export OMP_NUM_THREADS=1
mkdir -p runs/results
cd runs/results

# Every detector sees the same vectors, until each has 200 vector errors or the cap is reached.
ber() {
    l2box ber --same-vectors --max-vectors 20000 --out "$table.json" --resume "$@"
}

# Our own EP, with its constants tuned for the link.
tuned_ep() {
    l2box tune ep --vectors 3000 "$@"
}

[ $# -gt 0 ] || set -- 128x128 64x32 64x16 16x16 qpsk 64qam umi spread floor
for table; do
    case $table in
    128x128) ber 128x128-16qam-plus 128x128-16qam unfolded sionna-ep vamp mmse --snr 16,18,19,20 --plot 128x128.png ;;
    64x32)
        ep=$(tuned_ep --antennas 64 --users 32 --snr 13)
        ber 64x32-16qam-plus 64x32-16qam unfolded:layers=12 sionna-ep "$ep" vamp mmse --snr 12:14 --min-errors 0
        ;;
    64x16) ber 64x16-16qam-plus 64x16-16qam unfolded:layers=10 sionna-ep mmse --snr 8:2:12 ;;
    16x16)
        ep=$(tuned_ep --antennas 16 --users 16 --snr 20)
        ber 16x16-16qam-plus 16x16-16qam unfolded sionna-ep "$ep" sionna-kbest mmse --snr 18,22 --min-errors 0
        ;;
    qpsk) ber 64x32-qpsk-plus unfolded:layers=8 sionna-ep mmse --snr 4:2:8 ;;
    64qam) ber 64x32-64qam-plus unfolded:layers=24 sionna-ep mmse --snr 18:2:22 ;;
    umi)
        ep=$(tuned_ep --antennas 64 --users 16 --channel umi --power-control --snr 12)
        ber 64x16-16qam-plus-umi 64x16-16qam-plus unfolded sionna-ep "$ep" mmse --snr 10:4:18 --max-vectors 40000
        ;;
    spread)
        l2box train 64x32-16qam-plus --power-spread 12 --equilibrate --snr 15:22 --out spread --resume --no-compare
        ber spread/best.ckpt 64x32-16qam-plus sionna-ep mmse --snr 19 --min-errors 0
        ;;
    floor)
        for name in 128x128-16qam 64x32-16qam 64x16-16qam 16x16-16qam 64x32-qpsk 64x32-64qam; do
            l2box ber "$name-plus" "$name-plus:guard=false" --snr 80 --min-errors 0 --max-vectors 10000
        done
        l2box ber 64x16-16qam-plus-umi 64x16-16qam-plus-umi:guard=false --snr 80 --min-errors 0 --max-vectors 10000
        for name in 128x128 64x32 64x16 16x16; do
            l2box ber "$name-16qam" --snr 40,80 --min-errors 0 --max-vectors 10000
        done
        ;;
    *)
        echo "measure.sh: unknown table $table" >&2
        exit 2
        ;;
    esac
done
