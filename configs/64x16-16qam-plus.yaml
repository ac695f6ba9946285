# Learns every scalar. The range reaches down to where coded links work.
antennas: 64
users: 16
qam: 16
snr: [3, 13]
layers: 8
learn: all
guard: true
steps: 2000
lr: 0.04
channels_per_step: 16
llr_weight: 3
validate_every: 500
validation_channels: 512
loss_floor: 0.003
seed: 0
