# Learns every scalar, for QPSK.
antennas: 64
users: 32
qam: 4
snr: [0, 9]
layers: 8
learn: all
rho_box: [0.487]
rho_sphere: [0.445]
guard: true
steps: 1500
lr: 0.04
channels_per_step: 16
llr_weight: 3
validate_every: 500
validation_channels: 512
loss_floor: 0.003
seed: 0
