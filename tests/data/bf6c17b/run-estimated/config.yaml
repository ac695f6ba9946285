antennas: 6
users: 4
qam: 16
channel: rayleigh
vectors_per_channel: 16
power_spread: 0.0
power_control: false
estimation_error: -8.0
snr: [10.0, 16.0]
layers: 3
learn: all
rho_box: [0.27, 0.39]
rho_sphere: [0.15, 0.08]
equilibrate: false
branches: 1
guard: false
steps: 8
seed: 0
lr: 0.02
channels_per_step: 8
loss_floor: 0.003
llr_weight: 1.0
staircase: true
freeze: []
init: null
validate_every: 4
validation_channels: 4
trainer: {}
