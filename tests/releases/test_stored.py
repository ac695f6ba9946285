"""What the releases stored opens whole. Mend a failure in the code, never in tests/data."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import l2box
from l2box.files.checkpoints import read_checkpoint

DATA = Path(__file__).parents[1] / "data"
RELEASES = ("bf6c17b", "83a4314", "937ba1a")
LAST = DATA / RELEASES[-1]
ORDERS = [4, 16, 16, 4]


def stored(*patterns):
    found = [path for release in RELEASES for pattern in patterns for path in sorted((DATA / release).glob(pattern))]
    return pytest.mark.parametrize("path", found, ids=lambda path: str(path.relative_to(DATA)))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Descent(l2box.Detector):
    def __init__(self, qam=16, layers=4):
        super().__init__(qam)
        self.steps = torch.nn.Parameter(torch.full((layers,), 0.3))


def ridge(y, h, n0, weight=0.5):
    gram = h.mH @ h + weight * torch.eye(h.shape[-1])
    return torch.linalg.solve(gram, h.mH @ y[..., None])[..., 0]


@stored("run*/last.ckpt")
def test_a_half_finished_run_ends_as_its_release_would_have_ended_it(path):
    shutil.copytree(path.parent, "run")
    half = read_checkpoint(path)
    l2box.train(out="run", resume=True, progress=False)
    whole = read_checkpoint("run/last.ckpt")
    assert whole.step == half.config["steps"] == 2 * half.step
    start = l2box.load(path).state_dict() if half.kind == "receiver" else half.weights  # its tables have new names
    assert any(not torch.equal(value, start[name]) for name, value in whole.weights.items())
    finished = path.parent.with_name(f"{path.parent.name}-finished.npz")
    if path.parent.name not in ("run-general", "run-receiver"):  # whose methods may change
        for name, value in np.load(finished).items():
            np.testing.assert_allclose(whole.weights[name], value, atol=2e-4, err_msg=name)


@stored("general-16qam.ckpt")
def test_a_released_general_keeps_its_layers_and_is_far_better_than_ep(path):
    detector, exported = l2box.load(path), json.loads(path.with_name("general.json").read_text())
    today = json.loads(l2box.export.write(detector, "general.json").read_text())
    for group in ("scalars", "readout"):
        for name, value in exported[group].items():
            np.testing.assert_allclose(today[group][name], value, rtol=1e-6, atol=1e-9, err_msg=name)
    assert exported["options"].items() <= today["options"].items()
    assert today["checkpoint_sha256"] == exported["checkpoint_sha256"]
    batch = l2box.Link(20, 20).draw(300, 20)
    ours, theirs = ((each.llr(*batch[:3]) > 0) != batch.bits for each in (detector, l2box.load("ep")))
    assert 3 * ours.sum() < theirs.sum()


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_the_last_general_gives_its_recorded_answers(backend):
    recorded = dict(np.load(LAST / "general.npz"))
    y, h, n0 = (recorded[name] for name in ("y", "h", "n0"))
    found = l2box.load(LAST / "general-16qam.ckpt", backend=backend).detection(y, h, n0, soft=True)
    np.testing.assert_allclose(found.estimate, recorded["estimate"], atol=1e-6)
    np.testing.assert_allclose(found.llr, recorded["llr"], atol=1e-4)
    layers = l2box.load(LAST / "general-16qam.ckpt", search=0, backend=backend)
    np.testing.assert_allclose(layers.estimate(y, h), recorded["layers"], atol=1e-6)


def test_an_export_keeps_every_name_and_number():
    def assert_holds(today, released, path=""):
        if isinstance(released, dict):
            for name in released.keys() - {"format_version", "l2box_version", "constants"}:
                assert_holds(today[name], released[name], f"{path}/{name}")
        elif np.asarray(released).dtype.kind == "f":
            np.testing.assert_allclose(today, released, rtol=1e-6, atol=1e-9, err_msg=path)
        else:
            np.testing.assert_array_equal(today, released, err_msg=path)

    detector = l2box.load(LAST / "general-16qam.ckpt")
    written = [l2box.export.write(detector, name) for name in ("general.json", "general.mat")]
    assert_holds(*(json.loads(path.read_text()) for path in (written[0], LAST / "general.json")))
    today, released = (scipy.io.loadmat(path, simplify_cells=True) for path in (written[1], LAST / "general.mat"))
    assert_holds(today, {name: value for name, value in released.items() if not name.startswith("__")})


def test_a_users_own_checkpoint_opens():
    assert torch.equal(l2box.load(DATA / "83a4314/own.ckpt", into=Descent).steps, torch.linspace(0.1, 0.4, 4))


def test_the_released_receiver_receives_the_released_pilots():
    found = l2box.detect_file(LAST / "pilots.npz", "out.npz", detector=l2box.load(LAST / "receiver.ckpt"))
    assert (found.symbol_errors, found.fits, found.llr.shape) == (0, True, (1, 14, 12, 2, 4))


def test_a_released_receiver_keeps_what_it_learned_and_is_nearly_as_good_as_the_shipped_one():
    old, stored = l2box.load(LAST / "receiver.ckpt", detector="mmse"), read_checkpoint(LAST / "receiver.ckpt")
    assert torch.equal(old.learned["trust"], stored.weights["trust.data"])
    sent = l2box.Link(8, 4, slot="nr:prbs=2:speed=10").draw_slots(4, 10)
    new = l2box.load("receiver", detector="mmse")
    wrong = [((each(*sent[:3]).llr > 0) != sent.bits)[:, sent.data].sum() for each in (old, new)]
    assert 100 < wrong[0] < 1.05 * wrong[1]

    content = torch.load(LAST / "receiver.ckpt")
    content["state_dict"]["detector.prior.delay"][30:] += 5  # as on a site with long delays
    torch.save(content, "site.ckpt")
    gained = (l2box.load("site.ckpt").learned["density"] - old.learned["density"])[2]
    assert gained[2] > 2 and not gained[3:].any()  # the knot at a delay of 1/8 turn


def test_released_signals_are_read():
    path = DATA / "83a4314/signals.mat"
    found, content = l2box.detect_file(path, "out.npz", detector="mmse"), scipy.io.loadmat(path)
    expected = l2box.load("mmse", ORDERS)(content["y"].T, content["h"].transpose(3, 2, 0, 1), content["n0"].item())
    np.testing.assert_allclose(found.symbols.T, expected, atol=1e-6)


@stored("sweep*", "coded.*")
def test_a_sweep_opens_and_is_saved_again_unchanged(path):
    results = l2box.Results.load(path)
    results.save("again.json")
    assert len(results) and not results.finished and l2box.Results.load("again.json") == results


def sweep_of(path):
    """The detectors, the link and the other arguments with which a stored sweep was begun."""
    name, plain = path.stem.removeprefix("sweep").strip("-"), {"snr_db": [10, 14], "max_vectors": 4000, "soft": True}
    if name == "plain":
        named = {each: l2box.load(each) for each in ("mmse", "ep")}
        return named | {"own": ridge}, l2box.Link(6, 4), plain
    if name == "hard":
        named = {
            each: l2box.load(each) for each in ("l2box", "unfolded:layers=3:guard=true", "ps-admm", "admin", "admm")
        }
        return named, l2box.Link(6, 4), plain | {"soft": False}
    if name == "search":
        named = {each: l2box.load(each) for each in ("search:k=4", "mmse")}
        return named, l2box.Link(6, 4), {"snr_db": 10, "max_vectors": 4000}
    if name == "slots":
        return {"mmse": l2box.load("mmse")}, l2box.Link(4, 2, slot="nr:prbs=1"), {"snr_db": 8, "max_vectors": 14400}
    if name == "coded":
        coded = {"ebn0_db": -2, "code": "ldpc:k=48:n=96:iterations=3", "passes": 2, "max_vectors": 1440}
        link = l2box.Link(6, 4, ORDERS, vectors_per_channel=12)
        return {each: l2box.load(each, ORDERS) for each in ("mmse", "ep")}, link, coded
    np.savez("site.npz", H=np.random.RandomState(1).randn(60, 6, 4, 2) @ [1, 1j])
    settings = {
        "": {},
        "estimated": {"estimation_error": -12},
        "umi": {"channel": "umi", "power_control": True},
        "file": {"channel": "site.npz"},
    }
    link = l2box.Link(6, 2, vectors_per_channel=100, **settings[name])
    return {"mmse": l2box.load("mmse")}, link, plain | {"snr_db": [8, 12]}


def resumed(path, **changed):
    detectors, link, options = sweep_of(path)
    return l2box.ber(detectors | changed, link, min_errors=0, out=shutil.copy(path, "."), resume=True, **options)


@stored("sweep.json", "sweep-[pfuh]*", "sweep-slots.json", "coded.*")
def test_a_sweep_of_unchanged_detectors_ends_with_the_counts_of_a_single_run(path):
    whole, (detectors, link, options) = resumed(path), sweep_of(path)
    single = l2box.ber(detectors, link, min_errors=0, **options)
    rounded = {"seconds": 0, "information": None, "one_user_ber": 0}
    for name in detectors:
        for ours, theirs in zip(whole.curve(name), single.curve(name), strict=True):
            assert replace(ours, **rounded) == replace(theirs, **rounded)
            assert ours.information == pytest.approx(theirs.information, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "changed", "cause"),
    [
        ("83a4314/sweep-search.json", {}, "search:k=4 algorithm was search revision 1"),
        ("937ba1a/sweep-plain.json", {"l2box": l2box.load("l2box")}, "l2box llr_revision was 1 and is now 2"),
        ("bf6c17b/sweep-estimated.csv", {}, "not told of the estimation error"),
        ("937ba1a/sweep-plain.json", {"own": lambda y, h, n0: ridge(y, h, n0, 0.6)}, "own has changed"),
    ],
)
def test_a_sweep_that_would_mix_two_algorithms_is_refused_and_kept(name, changed, cause):
    with pytest.raises(ValueError, match=cause):
        resumed(DATA / name, **changed)
    assert Path(Path(name).name).read_bytes() == (DATA / name).read_bytes()
