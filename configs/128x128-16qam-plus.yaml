# The paper's setting, learning every scalar. Thirty layers need a low learning rate.
antennas: 128
users: 128
qam: 16
snr: [17, 19.5]
layers: 30
learn: all
branches: 3
guard: true
steps: 3000
lr: 0.015
channels_per_step: 4
loss_floor: 0.03
llr_weight: 1
validate_every: 500
validation_channels: 128
seed: 0
