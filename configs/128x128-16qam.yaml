# The paper's setting, learning the penalties alone.
antennas: 128
users: 128
qam: 16
snr: [17, 23]
layers: 20
learn: penalties
steps: 1500
channels_per_step: 4
validate_every: 250
validation_channels: 64
lr: 0.4
loss_floor: 0.02
smoothing: 0.0003
seed: 0
