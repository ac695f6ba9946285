# Learns every scalar on 3GPP UMi channels, which need the Sionna extra.
antennas: 64
users: 16
qam: 16
channel: umi
power_control: true
snr: [10, 17]
layers: 24
learn: all
branches: 16
guard: true
steps: 3000
lr: 0.025
channels_per_step: 16
vectors_per_channel: 8
llr_weight: 1
validate_every: 500
validation_channels: 1024
loss_floor: 0.003
seed: 0
