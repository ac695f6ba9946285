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
seed: 0
