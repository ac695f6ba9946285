"""Add up the rays of a 3GPP drop at one frequency and one instant (TR 38.901 section 7.5, steps 10 and 11).

Sionna evaluates every ray at every antenna. On a rectangular array a ray's response is the outer product of
a row's and a column's, so the sum over rays is a small matrix product.
"""

import math
from typing import Any

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from l2box.link.channels import LIGHT, phasor, uniform


class RaySum:
    """Called as Sionna's `ChannelCoefficientsGenerator` is, on an uplink from single antennas to one station.

    It returns one path, the sum of those that Sionna would return.
    """

    def __init__(self, station: Any, terminal: Any, hertz: float, generator: torch.Generator) -> None:
        self.station, self.terminal, self.generator = station, terminal, generator
        self.wavenumber = 2 * math.pi * hertz / LIGHT
        # Rounded as in Sionna, which shows over 10^4 wavelengths.
        self.wavelength = LIGHT / torch.tensor(hertz, dtype=torch.float32)

    def __call__(
        self, samples: int, rate: float, k_factor: Tensor, rays: Any, topology: Any, cluster_spread: Any = None
    ) -> tuple[Tensor, Tensor]:
        def with_sight(scattered: Tensor, direct: Tensor) -> Tensor:
            """(drops, users, rays + 1) from (drops, users, 1, clusters, rays of each) and (drops, users, 1)."""
            return torch.cat([scattered.flatten(2), direct], -1)

        phases = rays.phases
        if phases is None:
            phases = math.pi * (2 * uniform((*rays.aoa.shape, 4), self.generator) - 1)
        k = k_factor * topology.los
        amplitude = (rays.powers / rays.aoa.shape[-1] / (k[..., None] + 1)).sqrt()[..., None]
        crossed = amplitude * rays.xpr.rsqrt()
        direct = (k / (k + 1)).sqrt() * phasor(-2 * math.pi * topology.distance_3d / self.wavelength)
        # The polarisation matrix, by rows: how the zenith and azimuth fields sent become those received.
        weights = zip((amplitude, crossed, crossed, amplitude), phases.unbind(-1), (1, 0, 0, -1), strict=True)
        zz, za, az, aa = (with_sight(size * phasor(phase), sign * direct) for size, phase, sign in weights)

        departure = with_sight(rays.zod, topology.los_zod), with_sight(rays.aod, topology.los_aod)
        arrival = with_sight(rays.zoa, topology.los_zoa), with_sight(rays.aoa, topology.los_aoa)
        (sent,), _ = _fields(self.terminal, topology.tx_orientations, *departure)
        heard, direction = _fields(self.station, topology.rx_orientations, *arrival)
        zenith, azimuth = zz * sent.real + za * sent.imag, az * sent.real + aa * sent.imag
        gains = torch.stack([field.real * zenith + field.imag * azimuth for field in heard], -2)

        # The array lies in its own y-z plane.
        (across, column), (up, row) = (self.station.ant_pos[:, axis].unique(return_inverse=True) for axis in (1, 2))
        columns = phasor(direction[1][..., None] * (self.wavenumber * across))
        rows = phasor(direction[2][..., None, :] * (self.wavenumber * up)[:, None])
        grid = (gains[..., None, :] * rows[..., None, :, :]).flatten(2, 3) @ columns
        if len(heard) == 2:  # the rows of the second polarisation follow those of the first
            row[self.station.ant_ind_pol2] += len(up)
        h = grid[..., row, column]
        return h[:, :, None, None, :, None, None], torch.zeros_like(k)[..., None]


def _fields(array: Any, orientations: Tensor, zenith: Tensor, azimuth: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Each polarisation's field as zenith + j azimuth component, and the rays' directions in the array's frame."""
    matrices = Rotation.from_euler("ZYX", orientations.reshape(-1, 3).double().numpy()).as_matrix()
    frame = torch.from_numpy(matrices).float().reshape(*orientations.shape[:2], 1, 3, 3)
    sin_z, cos_z, sin_a, cos_a = zenith.sin(), zenith.cos(), azimuth.sin(), azimuth.cos()
    level = [frame[..., 0, axis] * cos_a + frame[..., 1, axis] * sin_a for axis in range(3)]
    x, y, z = (level[axis] * sin_z + frame[..., 2, axis] * cos_z for axis in range(3))
    # Seen along a ray, the array's zenith component points away from its own vertical axis.
    down = frame[..., 2, 2] * sin_z - level[2] * cos_z
    turn = phasor(torch.atan2(frame[..., 0, 2] * sin_a - frame[..., 1, 2] * cos_a, down))
    angles = z.clamp(-1, 1).acos(), torch.atan2(y, x)
    elements = [array.ant_pol1, array.ant_pol2] if array.polarization == "dual" else [array.ant_pol1]
    return [turn * torch.complex(*element.field(*angles)) for element in elements], [x, y, z]
