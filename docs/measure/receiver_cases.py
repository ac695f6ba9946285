"""Random grids of every kind, and the least-squares estimates that the receiver is compared with on them."""

import math
from typing import NamedTuple

import numpy as np
import torch

import l2box
from l2box.qam import Qam

REACH = 0.4  # delays and offsets go this far to either side, as a share of the period after which the pilots repeat
ENTRIES = 2**16  # of one slot's channel, roughly, where the case can choose
SLOTS = 3
WIDTHS = (1, 3, 5, 9, 17, 33, 65, 129, 1025)  # of the moving average, in cover codes


class Case(NamedTuple):
    """Slots whose pilots can be despread in cells of `span` subcarriers, on each row of the symbols `positions`."""

    name: str
    y: torch.Tensor  # (slots, symbols, subcarriers, antennas)
    pilots: torch.Tensor  # (symbols, subcarriers, users)
    data: torch.Tensor  # likewise
    bits: torch.Tensor
    n0: float
    qam: int
    positions: torch.Tensor
    span: int
    fading: str = "slot"


def gaussian(rng, *shape):
    return torch.from_numpy(rng.standard_normal((*shape, 2), np.float32)).view(torch.complex64)[..., 0] / 2**0.5


def turned(turns):
    return torch.exp(2j * math.pi * torch.as_tensor(turns).double()).to(torch.complex64)


def shifted(h, delay, offset):
    """The channel (slots, symbols, subcarriers, antennas, users) with each user's further (slots, users) turns."""
    symbol, subcarrier = np.ogrid[: h.shape[1], : h.shape[2]]
    turns = offset[:, None, None] * symbol[..., None] - delay[:, None, None] * subcarrier[..., None]
    return h * turned(turns)[..., None, :]


def transmit(rng, h, pilots, data, qam, snr):
    """y, the bits and n0. The SNR counts the most users who send at once."""
    bits = torch.from_numpy(rng.integers(2, size=(len(h), *data.shape, Qam(qam).bits_per_symbol), dtype=np.int8))
    n0 = int(data.sum(-1).max()) * 10 ** (-snr / 10)
    signal = (h * (pilots + data * Qam(qam).modulate(bits))[..., None, :]).sum(-1)
    return signal + n0**0.5 * gaussian(rng, *signal.shape), bits, n0


def mean_and_spread(h):
    """(slots, users) each user's mean delay and delay spread in turns, from the correlation of neighbours."""
    first, second = h[:, :, :-1], h[:, :, 1:]
    correlation = (first * second.conj()).sum((1, 2, 3)) / (first.abs() ** 2 + second.abs() ** 2).sum((1, 2, 3)) * 2
    spread = (-2 * correlation.abs().clamp_max(1).log()).sqrt()
    return correlation.angle().numpy() / (2 * math.pi), spread.numpy() / (2 * math.pi)


def despreading(link, data):
    """The `positions` and the `span` of a link with 5G slots."""
    options = dict(option.split("=") for option in link.describe()["slot"].split(":")[1:])
    groups = int(options["type"]) + 1
    return (~data[:, 0]).nonzero().view(-1, int(options["length"])), 2 * groups * (2 if link.users > 4 * groups else 1)


def nr_slots(rng, antennas, users):
    kind, khz = int(rng.integers(1, 3)), rng.choice([15, 30, 60, 120])
    groups = kind + 1
    length = 1 + (users > 2 * groups)
    dmrs = int(rng.integers(1, 5 if length == 1 else 3))
    most = max(1, ENTRIES // (168 * antennas * users))
    prbs = int(rng.choice([each for each in (1, 2, 3, 4, 5, 8, 13, 25, 52, 106) if each <= max(most, 4)]))
    span = 2 * groups * (2 if users > 4 * groups else 1)
    period = 1 / 2 if users <= 2 and kind == 1 else 1 / span
    # With one DMRS, the pilots resolve no Doppler shift, so the users are slow.
    speed = rng.choice([0, 3, 10, 30][: 2 if dmrs == 1 else 4])
    slot = f"nr:prbs={prbs}:dmrs={dmrs}:type={kind}:speed={speed}:khz={khz}"
    while True:
        tdl = f"tdl:model={rng.choice(list('ABCDE'))}:ns={rng.choice([10, 30, 100, 300, 1000])}"
        channel = str(rng.choice(["umi", "uma", tdl, tdl]))
        link = l2box.Link(antennas, users, 4, channel, slot=slot, power_spread=rng.choice([0, 0, 10, 20]))
        sent = link.draw_slots(SLOTS, 0, int(rng.integers(2**31)))
        mean, spread = mean_and_spread(sent.h)
        if (room := REACH * period - 3 * spread).min() > 0:
            break
    positions, _ = despreading(link, sent.data)
    reach = REACH / int(positions[:, 0].diff().max()) - speed * 12.5 / (1e3 * khz) if dmrs > 1 else 0
    late, off = rng.choice([0, 0.3, 1], 2)
    delay = late * (room * rng.uniform(-1, 1, room.shape) - mean)
    h = shifted(sent.h, delay, off * max(reach, 0) * rng.uniform(-1, 1, room.shape))

    present = torch.ones(12 * prbs, users, dtype=torch.bool)
    if is_allocated := prbs > 1 and rng.random() < 0.5:
        first, last = np.sort(rng.integers(prbs, size=(2, users)), 0)
        block = np.arange(12 * prbs)[:, None] // 12
        present = torch.from_numpy((block >= first) & (block <= last))
    name = f"{channel}, {slot}, {late:g} of the delays, {off:g} of the offsets" + ", allocations" * is_allocated
    return name, h, sent.pilots * present, sent.data[..., None] & present, positions, span, "slot"


def wifi_frames(rng, antennas, users):
    """A preamble of orthogonal symbols, then data. With tracking pilots among the data, the users have offsets."""
    subcarriers = int(rng.choice([53, 53, 117]))
    preamble = users * (int(rng.integers(1, 3)) if users <= 4 else 1)
    longest = max(10, min(300, 2 * ENTRIES // (subcarriers * antennas * users)))
    symbols = preamble + int(np.exp(rng.uniform(np.log(10), np.log(longest))))
    symbol, subcarrier = torch.arange(symbols)[:, None, None], torch.arange(subcarriers)[:, None]
    used, tracking = subcarrier != subcarriers // 2, (subcarrier % 14 == 5) & bool(rng.random() < 0.7)
    signs = torch.from_numpy(rng.choice([-1, 1], (symbols, subcarriers, users)))
    orthogonal = signs[:1, :, :1] * turned(symbol * torch.arange(users) / users)
    pilots = torch.where(symbol < preamble, orthogonal, signs * tracking) * used
    data = ((symbol >= preamble) & used & ~tracking).expand(pilots.shape)

    spread = float(rng.choice([0, 0.005, 0.015, 0.04, np.inf]))
    if spread == np.inf:
        h = gaussian(rng, SLOTS, subcarriers, antennas, users)
    else:
        paths = turned(-spread * rng.exponential(size=(SLOTS, users, 16, 1)) * np.arange(subcarriers))
        h = torch.einsum("supf,supb->sfbu", paths, gaussian(rng, SLOTS, users, 16, antennas)) / 4
    late, off = rng.choice([0, 0.1, 1]), rng.choice([0, 0.02, 1]) * bool(tracking.any())
    delay, offset = REACH * rng.uniform(-1, 1, (2, SLOTS, users))
    h = shifted(h[:, None].expand(-1, symbols, -1, -1, -1), late * delay, off * offset / users)
    name = f"Wi-Fi, {preamble} + {symbols - preamble} symbols, {subcarriers} subcarriers, spread {spread:g}"
    name += f", {late:g} of the delays, {off:g} of the offsets" + ", tracking" * bool(tracking.any())
    return name, h, pilots, data, torch.arange(preamble)[None], 1, "slot"


def blocks(rng, antennas, users):
    count, channel = users * int(rng.choice([1, 1, 2, 4])) + int(rng.choice([0, 0, 1])), "rayleigh"
    channel = str(rng.choice(["rayleigh", "kronecker:rx=0.7", "rician"]))
    slot = f"block:pilots={count}:data={rng.choice([20, 100, 300])}"
    link = l2box.Link(antennas, users, 4, channel, slot=slot, power_spread=rng.choice([0, 10]))
    sent = link.draw_slots(SLOTS * max(1, 4 // antennas), 0, int(rng.integers(2**31)))
    data = sent.data[..., None].expand(sent.pilots.shape)
    return f"{channel}, {slot}", sent.h, sent.pilots, data, torch.arange(count)[None], 1, "block"


def random_case(seed, index):
    rng = np.random.default_rng([seed, index])
    antennas = int(rng.choice([1, 2, 4, 8, 16, 32, 64, 256], p=np.array([3, 3, 4, 3, 3, 2, 1, 1]) / 20))
    users = int(rng.choice([each for each in (1, 2, 3, 4, 6, 8, 12, 16) if each <= antennas]))
    qam, snr = int(rng.choice([4, 16, 64, 256])), rng.uniform(-15, 60 if rng.random() < 0.6 else 20)
    kind = rng.choice([nr_slots, wifi_frames, blocks], p=[0.6, 0.25, 0.15])
    name, h, pilots, data, *layout = kind(rng, antennas, users)
    y, bits, n0 = transmit(rng, h, pilots, data, qam, snr)
    return Case(f"{antennas}x{users}, {qam}-QAM, {snr:.1f} dB, {name}", y, pilots, data, bits, n0, qam, *layout)


def hearing_case(seed, index, fault=None):
    """One slot of `l2box.nr.pusch` as (y, pilots, data, qam). A `fault` is that of user 0."""
    rng = np.random.default_rng([seed, index])
    antennas, prbs = int(rng.choice([1, 2, 4, 8, 16])), int(rng.choice([1, 2, 4, 8, 16]))
    users, qam = int(rng.integers(1, min(4, antennas) + 1)), int(rng.choice([4, 16, 64]))
    dmrs = [[2], [2, 11], [2, 7, 11]][rng.integers(3)]
    own = {"first_prb": 0, "prbs": prbs, "dmrs": dmrs, "scrambling_id": 1}
    ports = [0, 2, 1, 3][:users]
    pilots, data = l2box.nr.pusch([own | {"ports": ports}], slot=0, prbs=prbs)
    link = l2box.Link(antennas, users, slot=f"nr:prbs={prbs}:speed=3:spread={rng.choice([30, 100, 300])}")
    h, sent = link.draw_slots(1, 0, int(rng.integers(2**31))).h, pilots
    if fault == "Wrong pilots":
        sent = l2box.nr.pusch([own | {"ports": ports, "scrambling_id": int(rng.integers(2, 1000))}], slot=0, prbs=prbs)[
            0
        ]
    h = h * ({"Pure noise": 0, "A silent user": torch.arange(users) > 0}.get(fault, 1))
    # From where the order begins to decode, to 20 dB above that
    snr = 3 * math.log2(qam) - 10 * math.log10((antennas - users + 1) / users) + rng.uniform(-3, 17)
    return transmit(rng, h, sent, data, qam, snr)[0][0], pilots, data, qam


def offset_case(seed, index):
    """One slot of 8 resource blocks at 10 dB as (y, pilots, data), and each user's true mean delay and offset."""
    rng = np.random.default_rng([seed, index])
    link = l2box.Link(4, 2, channel="tdl:model=C:ns=100", slot="nr:prbs=8:dmrs=3:speed=3")
    sent = link.draw_slots(1, 0, int(rng.integers(2**31)))
    h = shifted(sent.h, rng.uniform(-0.15, 0.15, (1, 2)), rng.uniform(-0.07, 0.07, (1, 2)))
    y = transmit(rng, h, sent.pilots, sent.data[..., None].expand(-1, -1, 2), 16, 10)[0]
    return (y, sent.pilots, sent.data), mean_and_spread(h)[0], -mean_and_spread(h.transpose(1, 2))[0]


def information(llr, case):
    """(slots,) per bit that was sent."""
    lost = torch.nn.functional.softplus((1 - 2 * case.bits[:, case.data]) * llr[:, case.data])
    return 1 - lost.double().mean((1, 2)).numpy() / math.log(2)


def least_squares(y, pilots, positions, span, width=None):
    """The channel, and each user's (slots, symbols, subcarriers, users) noise in it as a multiple of n0.

    Each cover code is despread, and the results are interpolated linearly. With a `width`, each user's timing is
    first removed, and so many neighbouring results are averaged.
    """
    symbols, subcarriers, users = pilots.shape
    cells = torch.arange(subcarriers // span * span).view(-1, span)

    def by_cell(grid):
        return grid[..., positions[:, None, :, None], cells[:, None], :].flatten(-3, -2)

    ramp = torch.ones(1, 1, subcarriers, users)
    inverse = torch.linalg.pinv(by_cell(pilots * ramp))
    if width:
        rough = inverse @ by_cell(y)
        turns = (rough[:, :, 1:] * rough[:, :, :-1].conj()).sum((1, 2, 4)).angle() / (2 * math.pi * span)
        ramp = turned(turns[:, None, None] * torch.arange(subcarriers)[:, None])
        inverse = torch.linalg.pinv(by_cell(pilots * ramp))
    known = (by_cell(pilots) != 0).any(2).all(0)
    time = _interpolation(symbols, positions, torch.ones(len(positions), dtype=torch.bool), 1)
    frequency = torch.stack([_interpolation(subcarriers, cells, own, width or 1) for own in known.T])
    by_position = torch.einsum("ufc,spcub->spfbu", frequency + 0j, inverse @ by_cell(y))
    h = torch.einsum("tp,spfbu->stfbu", time + 0j, by_position) * ramp[..., None, :]
    noise = torch.einsum("tp,ufc,spcu->stfu", time.square(), frequency.square(), inverse.abs().square().sum(-1))
    return h, noise


def _interpolation(length, cells, known, width):
    """(length, cells) a moving average of the known cells, and then linear weights between their centres."""
    centres, order = cells.double().mean(1)[known].numpy(), np.arange(int(known.sum()))
    average = abs(order[:, None] - order) <= width // 2
    linear = np.array([np.interp(np.arange(length), centres, unit) for unit in np.eye(len(order))]).T
    weights = torch.zeros(length, len(cells))
    weights[:, known] = torch.tensor(linear @ (average / average.sum(1, keepdims=True))).float()
    return weights


def least_squares_information(case, width=None):
    """With `mmse`, which is told n0 and the noise in the estimate."""
    h, noise = least_squares(case.y, case.pilots, case.positions, case.span, width)
    n0 = case.n0 * (1 + (noise * case.data).sum(-1)).expand(case.y.shape[:3])
    return information(l2box.load("mmse", case.qam).llr(case.y, h * case.data[..., None, :], n0), case)


def best_smoothed(case):
    """With the width that turns out best on these very slots."""
    cells = case.y.shape[2] // case.span
    widths = [width for width, before in zip(WIDTHS, (0, *WIDTHS), strict=False) if before < 2 * cells - 1]
    return max((least_squares_information(case, width) for width in widths), key=np.mean)
