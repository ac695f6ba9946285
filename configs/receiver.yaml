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
channels_per_step: 2
mixture:
  - {name: umi, weight: 2}
  - {name: slow, weight: 3, slot: "nr:prbs=2..6:dmrs=1:speed=0..5", antennas: 16, users: 4..8}
  - {name: crowded, weight: 1, slot: "nr:prbs=2..4:dmrs=1..2:type=1..2:speed=0..5", antennas: 32..64, users: 9..16, channels_per_step: 1}
  - {name: uma, weight: 2, channel: uma, slot: "nr:prbs=1..6:dmrs=2:type=1..2:speed=0..30", power_spread: 0..10}
  - {name: offsets, weight: 1.5, channel: [umi, uma], slot: "nr:prbs=2..6:dmrs=2:speed=0..20:timing=0..2:offset=0..800"}
  - {name: shifted, weight: 1, channel: [umi, rayleigh], slot: "nr:prbs=1..6:dmrs=3..4:speed=0..30:timing=0..6:offset=0..2000", antennas: 1..8, users: 1..2, margin: -3..3}
  - {name: long, weight: 3, channel: rayleigh, slot: "nr:prbs=2..6:dmrs=2..3:speed=0..40:spread=300..1000", users: 1..4, margin: -2..2}
  - {name: wide, weight: 2, channel: [umi, uma], slot: "nr:prbs=8..24:dmrs=2..3:speed=0..40", antennas: 2..4, users: 1..2}
  - {name: small, weight: 1.5, channel: [umi, rayleigh], slot: "nr:prbs=1..3:dmrs=1..2:speed=0..5", antennas: 1..4, users: 1..2, margin: -4..3, channels_per_step: 3}
  - {name: faint, weight: 1, channel: [umi, rayleigh], slot: "nr:prbs=1..4:dmrs=1..2:speed=0..5", antennas: 32..64, users: 1..4, margin: -4..-1}
  - {name: drowned, weight: 1, channel: [umi, rayleigh], slot: "nr:prbs=1..4:dmrs=1..2:speed=0..5", antennas: 1..32, users: 1..2, snr: -20..-8}
  - {name: clean, weight: 1, channel: [umi, uma], slot: "nr:prbs=1..3:dmrs=1..2:speed=0..20", users: 1..8, power_spread: 0..30, margin: 1..8}
  - {name: full, weight: 1, slot: "nr:prbs=1..2:dmrs=1:speed=0..3", antennas: 16, users: 12..16, margin: 0..5, channels_per_step: 1}
  - {name: interfered, weight: 1, antennas: 8..16, users: 1..4, interferers: 1..2, margin: -1..3}
  - {name: block, weight: 1.5, channel: [rayleigh, "kronecker:rx=0..0.9"], slot: "block:pilots=16..32:data=60..300", antennas: 8..32, users: 2..12, interferers: 0..2, margin: -1..3, channels_per_step: 3}
  - {name: weak, weight: 1, channel: rayleigh, slot: "block:pilots=8..16:data=100..300", antennas: 1..8, users: 1..8, margin: -5..0, channels_per_step: 3}
  - {name: sparse, weight: 1, channel: [rayleigh, rician], slot: "block:pilots=2..6:data=20..300", antennas: 1..8, users: 1..2, margin: -4..1, channels_per_step: 3}

steps: 1200
lr: 0.03
smoothing: 0
validate_every: 1200
validation_channels: 96
seed: 0
