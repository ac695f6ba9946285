# The learned rival, on the link of its published error rates. With link flags it trains for any other.
detector: oampnet:fallback=true
antennas: 64
users: 32
qam: 16
snr: [11, 16]
steps: 600
lr: 0.03
validate_every: 200
validation_channels: 64
loss_floor: 0.003
seed: 0
