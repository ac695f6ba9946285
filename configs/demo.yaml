# A small run, for `make demo`.
antennas: 32
users: 24
qam: 16
snr: [15, 21]
layers: 12
learn: penalties
steps: 1000
lr: 0.4
loss_floor: 0.02
smoothing: 0.0003
seed: 0
