# Learns every scalar. A small square channel needs branches.
antennas: 16
users: 16
qam: 16
snr: [16, 26]
layers: 20
learn: all
equilibrate: true
branches: 16
guard: true
steps: 2500
lr: 0.03
llr_weight: 1
validate_every: 500
validation_channels: 512
loss_floor: 0.003
seed: 0
