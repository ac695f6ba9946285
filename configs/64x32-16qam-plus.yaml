# Learns every scalar. The range reaches down to where coded links work.
antennas: 64
users: 32
qam: 16
snr: [7, 16]
layers: 16
learn: all
guard: true
steps: 2500
lr: 0.04
channels_per_step: 16
llr_weight: 3
validate_every: 500
validation_channels: 512
loss_floor: 0.003
seed: 0
