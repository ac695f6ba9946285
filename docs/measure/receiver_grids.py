"""The receiver on random grids of every kind, and what it says that it heard."""

from functools import cache, partial

import numpy as np
import torch
from receiver_cases import best_smoothed, hearing_case, information, least_squares_information, offset_case, random_case
from store import Row, rows

import l2box

SEED = 2030  # no training or tuning uses it
CASES = 500  # in the grid, and for each fault
FAULTS = ("Wrong pilots", "Pure noise", "A silent user")


@cache
def shipped(qam, fading="slot"):
    return l2box.load("receiver", qam=qam, fading=fading)


def grid(run):
    """Information per bit on random grids of every kind, beside least squares with `mmse`."""
    title = "Users, receiver, plain, smoothed, standard error, sound slots, those warned of"
    row = Row(run, "receiver-grid", title, *map(shipped, (4, 16, 64, 256)))

    def count(index):
        case = random_case(SEED, index)
        got = shipped(case.qam, case.fading)(case.y, case.pilots, case.data, warn=False)
        ours, rivals = information(got.llr, case), (least_squares_information(case), best_smoothed(case))
        error = (max(rivals, key=np.mean) - ours).std(ddof=1) / len(ours) ** 0.5
        bits = [round(float(each), 4) for each in (ours.mean(), *map(np.mean, rivals), error)]
        each_user = (case._replace(data=case.data & own) for own in torch.eye(case.data.shape[2], dtype=torch.bool))
        is_sound = np.min([information(got.llr, each) for each in each_user], 0) > 0.5
        warned = is_sound & ~got.users.fits.all(-1).numpy()
        return [case.name, case.pilots.shape[2], *bits, int(is_sound.sum()), int(warned.sum())]

    for index in range(CASES):
        row.get(str(index), partial(count, index))


def hearing(run):
    """How often a fault goes unreported or a sound link is warned of, and how well delays and offsets are found."""
    row = Row(run, "receiver-hearing", "Cases", *map(shipped, (4, 16, 64)))

    def wrongly_reported(fault):
        cases = (hearing_case(SEED, index, fault) for index in range(CASES))
        found = [shipped(qam)(*grid, warn=False).users for *grid, qam in cases]
        return sum(bool(users.heard[0] if fault else not users.fits.all()) for users in found)

    def errors():
        found = []
        for grid, *truth in (offset_case(SEED, index) for index in range(CASES // 5)):
            users = shipped(16)(*grid, warn=False).users
            found.append(np.abs(np.array([users.delay.numpy(), users.offset.numpy()]) - truth).reshape(2, -1))
        return dict(zip(("delay", "offset"), np.concatenate(found, 1).max(1).round(5).tolist(), strict=True))

    for fault in (*FAULTS, None):
        row.get(fault or "Sound", partial(wrongly_reported, fault))
    row.get("Largest errors", errors)


def grid_table():
    (cases,) = rows("receiver-grid").values()
    users, ours, plain, smoothed, error = np.array([case[1:6] for case in cases.values()]).T
    lead = ours - np.maximum(plain, smoothed)
    yield ["Users", "Cases", "Median lead", "Least lead", "Behind by over 0.02", "Least information", "Below -0.01"]
    for title, low, high in (("1", 1, 1), ("2 to 4", 2, 4), ("6 to 16", 6, 16)):
        own = (users >= low) & (users <= high)
        behind, negative = (lead + 2 * error < -0.02)[own].sum(), (ours[own] < -0.01).sum()
        leads = (f"{each(lead[own]):.3f}" for each in (np.median, np.min))
        yield [title, own.sum(), *leads, behind, f"{ours[own].min():.3f}", negative]


def hearing_table():
    records, (cases,) = rows("receiver-hearing")["Cases"], rows("receiver-grid").values()
    sound, warned = np.sum([case[-2:] for case in cases.values()], 0)
    yield ["Case", "Result"]
    for fault in FAULTS:
        yield [fault, f"Not heard in {CASES - records[fault]} of {CASES} slots"]
    yield ["The same links, sound", f"Warned of in {records['Sound']} of {CASES} slots"]
    yield [
        "The random grids, where every user gets over half a bit per bit",
        f"Warned of in {warned} of {sound:,} slots",
    ]
    for name, error in records["Largest errors"].items():
        yield [f"The {name} at 4x2, 10 dB and 8 resource blocks", f"Within {error:.4f} turns in {CASES // 5} slots"]


GROUPS = {"receiver-grid": grid, "receiver-hearing": hearing}
TABLES = {"receiver-grid": grid_table, "receiver-hearing": hearing_table}
