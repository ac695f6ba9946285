"""Counted multiplications, against counts by hand."""

import json

import numpy as np
import pytest
import torch

import l2box
from l2box.catalog.kinds import DETECTORS
from l2box.cli.main import main
from l2box.detector.counting import MultiplicationCounter


def by_hand(name, b, u, sharing=1):
    """A complex product is four real ones. Terms that grow only with U are left out."""
    gram, matched = 2 * b * u**2, 4 * b * u
    if name == "mmse":  # Cholesky and the inverse, then a product with it
        return (gram + 4 * (u**3 / 6 + u**3 / 3)) / sharing + matched + 4 * u**2
    if name == "ep":  # ten inverses of the real model, each with three products of a matrix and a vector
        return gram / sharing + matched + 10 * ((2 * u) ** 3 / 2 + 3 * (2 * u) ** 2)
    # Eigenvectors; then b into their basis, and in each of 20 iterations two planes there and back
    return (gram + 22 / 3 * u**3) / sharing + matched + 4 * u**2 * (1 + 20 * 2 * 2)


def counted(name, link, snr=20, vectors=2, **options):
    return l2box.multiplications(l2box.load(name, link.qam), *link.draw(vectors, snr)[:3], **options)


@pytest.mark.parametrize("sharing", [1, 12])
@pytest.mark.parametrize("size", [(64, 32), (128, 96)])
@pytest.mark.parametrize("name", ["mmse", "ep", "l2box"])
def test_the_count_agrees_with_one_by_hand(name, size, sharing):
    link = l2box.Link(*size, vectors_per_channel=sharing)
    assert counted(name, link, vectors=sharing) == pytest.approx(by_hand(name, *size, sharing), rel=0.2)


@pytest.mark.parametrize("name", [*DETECTORS, "general", "general:backend=kernel"])
def test_every_detector_has_a_count_and_llrs_cost_more(name):
    link = l2box.Link(9, 5, qam=4)
    hard = counted(name, link, snr=8)
    assert hard > 4 * 9 * 5  # each reads all of h
    assert not l2box.load(name, 4).has_llr or counted(name, link, snr=8, soft=True) > hard


@pytest.mark.parametrize(
    ("name", "size", "snrs"),
    [("general", (32, 32), (10, 28)), ("search", (8, 8), (10, 30)), ("sphere", (6, 6), (5, 30))],
)
def test_a_search_costs_less_as_the_snr_rises(name, size, snrs):
    low, high = (counted(name, l2box.Link(*size), snr, vectors=16) for snr in snrs)
    assert low > 1.1 * high


def test_a_fixed_effort_costs_the_same_at_any_snr():
    low, high = (counted("general:effort=fast", l2box.Link(24, 20), snr) for snr in (10, 20))
    assert low == pytest.approx(high, rel=0.01)


REAL, COMPLEX = torch.arange(1.0, 7).view(2, 3), torch.arange(1.0, 7).view(2, 3) * (1 + 2j)


@pytest.mark.parametrize(
    ("work", "count"),
    [
        (lambda: REAL * REAL, 6),
        (lambda: COMPLEX * REAL[0], 12),
        (lambda: COMPLEX.clone().mul_(COMPLEX), 24),
        (lambda: COMPLEX / 3, 12),
        (lambda: (REAL + REAL).clamp(0, 1).add(REAL, alpha=4) * (REAL > 2), 0),
        (lambda: REAL.addcmul(REAL, REAL, value=3), 12),
        (lambda: COMPLEX.mH @ COMPLEX, 6 * 2 * 4),
        (lambda: COMPLEX.mH @ (COMPLEX + 1), 9 * 2 * 4),
        (lambda: torch.einsum("ij,j->i", REAL, REAL[0]), 6),
        (lambda: torch.nn.functional.linear(REAL, REAL + 1, REAL[:, 0]), 12),
    ],
)
def test_single_operations(work, count):
    with MultiplicationCounter() as tally:
        work()
    assert (tally.total, tally.unknown) == (count, set())


def test_a_users_detector_is_counted_unless_its_work_cannot_be_seen():
    def count(solve):
        detector = type("Mine", (l2box.Detector,), {"solve": lambda self, y, h, n0: solve(y, h)})()
        return l2box.multiplications(detector, *l2box.Link(64, 32, vectors_per_channel=50).draw(50, 20)[:3])

    assert count(lambda y, h: y @ h.conj()) == pytest.approx(4 * 64 * 32, rel=0.1)
    assert count(lambda y, h: torch.from_numpy(np.asarray(y) @ h.numpy().conj())) is None
    assert count(lambda y, h: torch.fft.fft(y)[..., :32]) is None


def test_bench_prints_and_saves_the_count(tmp_path, capsys):
    command = "bench general:effort=fast --sizes 64x32 --peers none --vectors 2 --seconds 0 --out"
    assert main([*command.split(), str(tmp_path / "times.json")]) == 0
    heading, *rows = (line.split() for line in capsys.readouterr().out.splitlines()[-4:])
    printed = [int(row[heading.index("mults/vector")]) for row in rows]
    saved = json.loads((tmp_path / "times.json").read_text())["benchmarks"][0]["rows"]
    assert printed == [round(row["multiplications_per_vector"]) for row in saved]
    assert printed[0] > printed[1] == pytest.approx(by_hand("mmse", 64, 32), rel=0.2)
