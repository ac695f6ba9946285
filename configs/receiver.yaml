# The receiver's own numbers, for any detector and any order. It sees no TDL channel. UMi and UMa need the Sionna extra.
detector: receiver
qam: 64
mixed_orders: 1
priors: 0.2

channel: umi
power_control: true
slot: nr:prbs=2..6:dmrs=2:speed=0..20
antennas: 4..16
users: 2..8
snr: auto
margin: -2..0.5
channels_per_step: 3
mixture:
  - {name: umi, weight: 2}
  - {name: slow, weight: 3, slot: "nr:prbs=2..6:dmrs=1:speed=0..5", antennas: 16, users: 4..8}
  - {name: crowded, weight: 1, slot: "nr:prbs=2..4:dmrs=1..2:type=1..2:speed=0..5", antennas: 32..64, users: 9..16, channels_per_step: 1}
  - {name: uma, weight: 2, channel: uma, slot: "nr:prbs=1..6:dmrs=2:type=1..2:speed=0..30", power_spread: 0..10}
  - {name: offsets, weight: 2, channel: [umi, uma], slot: "nr:prbs=2..6:dmrs=2:speed=0..20:timing=0..1.3:offset=0..260"}
  - {name: wide, weight: 2, channel: [umi, uma], slot: "nr:prbs=8..24:dmrs=2..3:speed=0..40", antennas: 2..4, users: 1..2}
  - {name: clean, weight: 1, channel: [umi, uma], slot: "nr:prbs=1..3:dmrs=1..2:speed=0..20", users: 1..8, power_spread: 0..30, margin: 1..8}
  - {name: interfered, weight: 1, antennas: 8..16, users: 1..4, interferers: 1..2, margin: -1..3}
  - {name: block, weight: 1.5, channel: [rayleigh, "kronecker:rx=0..0.9"], slot: "block:pilots=16..32:data=60..300", antennas: 8..32, users: 2..12, interferers: 0..2, margin: -1..3, channels_per_step: 6}

steps: 1500
lr: 0.03
validate_every: 300
validation_channels: 108
seed: 0
