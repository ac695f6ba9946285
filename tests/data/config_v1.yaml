antennas: 7
users: 5
qam: 16
channel: rayleigh
vectors_per_channel: 16
power_spread: 0.0
power_control: false
estimation_error: null
snr: [10.0, 20.0]
layers: 3
learn: all
rho_box: [0.27, 0.39]
rho_sphere: [0.15, 0.08]
equilibrate: true
branches: 2
guard: true
steps: 10
seed: 0
lr: 0.05
channels_per_step: 8
loss_floor: 0.003
llr_weight: 0.0
staircase: true
freeze: []
init: null
validate_every: 100
validation_channels: 8
trainer: {}
