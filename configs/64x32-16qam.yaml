# Learns the penalties alone.
antennas: 64
users: 32
qam: 16
snr: [11, 17]
layers: 12
learn: penalties
steps: 1000
channels_per_step: 16
validate_every: 200
validation_channels: 256
lr: 0.4
loss_floor: 0.02
smoothing: 0.0003
seed: 0
