# A small run, for `make demo`.
antennas: 32
users: 24
qam: 16
snr: [15, 21]
layers: 12
learn: penalties
steps: 1000
seed: 0
