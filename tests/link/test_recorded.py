import itertools

import numpy as np
import pytest
import torch
from array_files import WRITERS, gaussian, write

from l2box import Link
from l2box.link.seeds import STREAMS


@pytest.fixture
def saved(tmp_path):
    def save(**arrays):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npz"
        np.savez(path, **arrays)
        return str(path)

    return save


def sources(link, stream, columns, seed=0):
    """(draws, users) which of the file's (positions, antennas) columns each drawn column is."""
    h = link.draw(400, 10, seed, stream=stream).h.numpy()
    match = (
        abs((columns / np.linalg.norm(columns, axis=1, keepdims=True)).conj() @ h) / np.linalg.norm(h, axis=1)[:, None]
    )
    assert (match.max(1) > 0.9999).all()
    return match.argmax(1)


def test_streams_share_no_column_even_if_the_file_repeats_them(saved):
    columns = gaussian(60, 7)
    path = saved(H=np.concatenate([columns, np.zeros((5, 7)), columns]).T)
    used = [sources(Link(7, 2 + i % 2, channel=path), name, columns, seed=i) for i, name in enumerate(STREAMS)]
    assert [len(np.unique(each)) for each in used] == [36, 6, 6, 12]
    assert len(np.unique(np.concatenate(used, axis=None))) == 60
    assert all((np.diff(np.sort(each)) > 0).all() for each in used)


@pytest.mark.parametrize("users", [2, 3])
def test_matrices_are_cut_in_order_and_their_users_stay_together(saved, users):
    h = gaussian(20, 7, 3)
    link = Link(7, users, channel=saved(h=h))
    for stream, expected in zip(STREAMS, (range(12), (12, 13), (14, 15), range(16, 20)), strict=True):
        matrix, user = np.divmod(sources(link, stream, h.mT.reshape(-1, 7)), 3)
        assert set(matrix.flat) == set(expected)
        assert (matrix == matrix[:, :1]).all()
        assert set(user.flat) == {0, 1, 2}
        assert (np.diff(np.sort(user)) > 0).all()


@pytest.mark.parametrize("gain", [1e-60, 1e-6, 1e30])
def test_a_draw_is_scaled_as_a_whole_or_by_column(saved, gain):
    h = gaussian(1, 7, 3) * [1, 10, 100]
    channel = saved(h=gain * h[0][None]) + ":axes=nbu:split=false"
    whole, each = (Link(7, 3, channel=channel, power_control=on).draw(1, 10).h.numpy() for on in (False, True))
    np.testing.assert_allclose(whole, h / np.sqrt(np.mean(abs(h) ** 2)), rtol=1e-5)
    np.testing.assert_allclose(each, h / np.sqrt(np.mean(abs(h) ** 2, axis=1)), rtol=1e-5)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_axis_order_gives_the_same_draws(saved, order):
    h = gaussian(20, 7, 3)
    axes = "".join("nbu"[axis] for axis in order)
    channel = saved(output_h=h.transpose(order), snr=np.arange(4)) + (f":axes={axes}" if axes[1] == "n" else "")
    clean, link = Link(7, 3, channel=saved(h=h)), Link(7, 3, channel=channel)
    assert torch.equal(link.draw(9, 10).h, clean.draw(9, 10).h)
    assert link.describe()["channel_file"] == clean.describe()["channel_file"] | {"name": "output_h", "axes": axes}


def test_several_axes_of_draws_are_cut_along_the_outermost(saved):
    h = gaussian(10, 4, 7, 3)
    clean = Link(7, 3, channel=saved(h=h.reshape(40, 1, 7, 3, 1))).draw(9, 10).h
    assert torch.equal(Link(7, 3, channel=saved(h=h) + ":axes=nnbu").draw(9, 10).h, clean)
    assert torch.equal(Link(7, 3, channel=saved(h=h.transpose(2, 3, 1, 0)) + ":axes=bunn").draw(9, 10).h, clean)


def test_every_format_gives_the_same_draws(tmp_path):
    h = gaussian(7, 3, 20)
    np.save(tmp_path / "h.npy", h)
    first, *others = [tmp_path / "h.npy", *(write(tmp_path, kind, H=h, location=h.real, note="x") for kind in WRITERS)]
    for path in others:
        assert torch.equal(Link(7, 3, channel=path).draw(9, 10).h, Link(7, 3, channel=first).draw(9, 10).h)


def test_square_pages_are_antennas_by_users(saved):
    assert Link(8, 4, channel=saved(H=gaussian(8, 8, 30))).describe()["channel_file"]["axes"] == "bun"


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"h": (8, 8, 8)}, "", ":axes=nbu or :axes=bun"),
        ({"h": (8, 4, 8)}, "", ":axes=bun or :axes=nub"),
        ({"h": (8, 8)}, "", ":axes=bn or :axes=nb"),
        ({"h": (30, 9, 4)}, "", "30x9x4, which does not fit 8 antennas"),
        ({"h": (30, 8, 3)}, ":axes=nbu", "does not fit 8 antennas and 4 users"),
        ({"h": (30, 2, 8, 4)}, "", "axes=nnbu"),
        ({"h": (30, 8, 4)}, ":axes=nbb", "got 'nbb'"),
        ({"h": (8, 20)}, "", "split=false"),
        ({"h": (8, 3)}, ":split=false", "too few for a channel of 4 users"),
        ({"h": (0, 8, 4)}, "", "holds 0 different"),
        ({"a": (30, 8, 4), "b": (3, 30)}, "", r"a \(30x8x4\), b \(3x30\).*:name="),
        ({"h": (30, 8, 4)}, ":name=G", "no variable 'G'"),
        ({"h": (30, 8, 4)}, ":axis=nbu", "did you mean 'axes'"),
    ],
)
def test_refusals_name_the_cause(saved, arrays, options, message):
    path = saved(**{name: gaussian(*shape) for name, shape in arrays.items()})
    with pytest.raises(ValueError, match=message):
        Link(8, 4, channel=path + options)
