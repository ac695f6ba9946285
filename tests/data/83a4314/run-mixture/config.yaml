antennas: null
antennas_per_user: 1.0..2.0
users: 2..4
qam: 16
channel: rayleigh
vectors_per_channel: 16
power_spread: 0.0
power_control: false
estimation_error: null
snr: auto
margin: null
unstated_error: 0.0
mixed_orders: 0.0
priors: 0.0
channels_per_step: 8
mixture:
- {name: plain, weight: 2.0}
- {name: kronecker, weight: 1.0, channel: 'kronecker:rx=0..0.9', power_spread: 0.0..6.0}
detector: oampnet:layers=3
loss: default
steps: 4
seed: 0
lr: 0.02
loss_floor: 0.003
middle_weight: 0.0
init: null
validate_every: 2
validation_channels: 8
trainer: {}
