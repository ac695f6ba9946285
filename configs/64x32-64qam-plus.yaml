# Learns every scalar, for 64-QAM. Penalties that grow with the plane train better than the defaults.
antennas: 64
users: 32
qam: 64
snr: [15, 23]
layers: 24
learn: all
rho_box: [0.3, 1, 4]
rho_sphere: [0.1, 0.1, 0.1]
guard: true
steps: 2500
lr: 0.03
llr_weight: 1
validate_every: 500
validation_channels: 512
loss_floor: 0.003
seed: 0
