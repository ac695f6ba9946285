# The paper's setting, learning every scalar.
antennas: 128
users: 128
qam: 16
snr: [16, 20]
layers: 30
learn: all
guard: true
steps: 2000
lr: 0.03
channels_per_step: 4
llr_weight: 1
validate_every: 250
validation_channels: 64
seed: 0
