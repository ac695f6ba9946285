# Learns the penalties alone.
antennas: 16
users: 16
qam: 16
snr: [17, 25]
layers: 20
learn: penalties
steps: 1000
channels_per_step: 16
validate_every: 200
validation_channels: 256
lr: 0.4
loss_floor: 0.02
smoothing: 0.0003
seed: 0
