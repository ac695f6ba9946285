# One detector for every link, trained on a mixture. The UMi kinds need the Sionna extra.
qam: 2
layers: 16
shallow: 8
learn: all
equilibrate: true
guard: true
search: 64
restarts: 4
blend: true
skip_layers: true
price: 0.00005

snr: auto
margin: 0.75..2.25
users: 8..48
antennas_per_user: 1..4
unstated_error: 0.5
priors: 0.2
vectors_per_channel: 8
channels_per_step: 16
mixture:
  - {name: large, weight: 2, users: 64..128, antennas_per_user: 1, margin: 0..1.4, priors: 0.05, channels_per_step: 3, vectors_per_channel: 32}
  - {name: square, weight: 2, users: 17..64, antennas_per_user: 1..1.4, margin: 0..2.25}
  - {name: tall, weight: 2, users: 17..48, antennas_per_user: 1.5..5, margin: -0.5..2.5}
  - {name: kronecker, weight: 3, channel: "kronecker:rx=0..0.9:tx=0..0.75", users: 12..64, power_spread: 0..10, margin: -0.5..2.5}
  - {name: umi, weight: 2, channel: umi, antennas: 4..64, users: 3..16, power_control: true, margin: -2.5..3, priors: 0.4, channels_per_step: 32}
  - {name: small, weight: 2, users: 3..16, antennas_per_user: 1..1.5, margin: -1..2.5, channels_per_step: 64}
  - {name: unequal, weight: 1, users: 3..24, antennas_per_user: 1..2, power_spread: 0..40, margin: -2..6, channels_per_step: 32}
  - {name: low, weight: 2, channel: [rayleigh, "kronecker:rx=0..0.9:tx=0..0.75"], users: 4..80, antennas_per_user: 1..2, margin: -3..0.75, channels_per_step: 8, priors: 0.4}
  - {name: close, weight: 1.5, channel: ["rician:k=30..3000", "kronecker:rx=0..0.95:tx=0.9..0.9999"], users: 3..20, antennas_per_user: 0.3..3, margin: -4..1.5}
  - {name: overloaded, weight: 1.5, channel: [rayleigh, "kronecker:rx=0..0.9:tx=0..0.9"], users: 3..48, antennas_per_user: 0.2..0.9, power_spread: 0..20, snr: 0..60, channels_per_step: 8}
  - {name: estimated, weight: 2, channel: [rayleigh, "kronecker:rx=0..0.9:tx=0..0.75"], users: 3..36, estimation_error: -24..-10, margin: -1..4}

steps: 1000
lr: 0.015
loss_floor: 0.02
llr_weight: 0.3
validate_every: 1000
validation_channels: 176
seed: 0
