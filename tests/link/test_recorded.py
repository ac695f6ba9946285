import itertools
import logging
import re
import tracemalloc

import numpy as np
import pytest
import torch
from array_files import WRITERS, cells, gaussian, matio, real_form, write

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
        ({"h": (30, 8, 4)}, ":axes=nbx", "got 'nbx'"),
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


H = gaussian(20, 8, 4).astype(np.complex64)


def same_draws(channel, clean=H, users=4):
    first, second = (Link(8, users, channel=each).draw(30, 10) for each in (channel, clean))
    return torch.equal(first.h, second.h) and torch.equal(first.y, second.y)


def parts(h, axis=-1):
    return np.stack([h.real, h.imag], axis)


@pytest.mark.parametrize(
    "arrays",
    [
        {"H_r": H.real, "H_i": H.imag},
        {"chan_imag": H.imag, "chan_real": H.real},
        {"h": parts(H)},
        {"h": parts(H, 0)},
        {"h": parts(H, 1)[:, None]},
        {"h": parts(H.transpose(1, 2, 0), 2)},
        {"h": real_form(H)},
        {"h": real_form(H).transpose(1, 2, 0)},
        {"h": np.kron(H.real, np.eye(2)) + np.kron(H.imag, [[0, -1], [1, 0]])},
        {"h_freq": H.reshape(5, 1, 2, 2, 8, 2, 2).transpose(0, 1, 4, 5, 6, 2, 3)},
        {"h_freq": parts(H.reshape(5, 1, 1, 4, 8, 4, 1).transpose(0, 1, 4, 5, 6, 2, 3))},
    ],
)
def test_every_way_to_store_complex_numbers_gives_the_same_draws(saved, arrays):
    assert same_draws(saved(**arrays))


def test_naming_one_part_gives_the_whole(saved):
    assert same_draws(saved(Hre=H.real, Him=H.imag, G=H[::-1]) + ":name=Hre")


@pytest.mark.parametrize("kind", ["v5.mat", "v7.mat", "v73.mat"])
def test_cells_are_draws(tmp_path, kind):
    h = H.astype(complex)
    users = cells([{"channel": each, "loc": np.ones((1, 3))} for each in h])
    for content in (cells(h), {"user": users}, cells([{"user": users}])):
        path = tmp_path / kind
        if kind == "v73.mat":
            matio.save_to_mat(path, {"site": content}, version="v7.3")
        else:
            write(tmp_path, kind, site=content)
        assert same_draws(path)


def test_an_axis_of_two_users_or_two_parts_is_asked_about(saved):
    columns = H.mT.reshape(-1, 8)
    path = saved(h=parts(columns))
    assert same_draws(path, saved(h=columns))
    with pytest.raises(ValueError, match="imaginary parts: add :axes=nbc or :axes=nbu "):
        Link(8, 2, channel=path)
    assert same_draws(path + ":axes=nbc", saved(h=columns), users=2)


def test_the_real_form_is_never_taken_for_twice_the_antennas(saved):
    with pytest.raises(ValueError, match=r"real form .* set --antennas 8, and --users to at most 4"):
        Link(16, 8, channel=saved(h=real_form(H)))


@pytest.mark.parametrize("axes", ["nnbu", "nnnbu", "nnnbuu", "nnnnnbuu"])
def test_axes_of_length_one_are_optional_in_the_option(saved, axes):
    assert same_draws(saved(h=H.reshape(5, 1, 4, 8, 4, 1)) + f":axes={axes}")


def test_the_first_advice_for_many_axes_is_the_usual_order(saved):
    path = saved(h=parts(H.reshape(5, 4, 8, 4)))
    with pytest.raises(ValueError, match="no usual order") as refusal:
        Link(8, 4, channel=path)
    assert same_draws(path + re.search(r":axes=\w+", str(refusal.value))[0])


@pytest.mark.parametrize(
    ("h", "options", "doubts"),
    [
        (H.real, "", ["no imaginary part"]),
        (H.real.astype(complex), "", ["no imaginary part"]),
        (abs(H) ** 2, "", ["no imaginary part, and no negative values", "offset"]),
        (parts(H, 1) / 10 + 0.5, "", [r"offset: its mean is 0.495\+0.5j"]),
        (parts(H, 1), ":axes=nnbu", ["mark that axis c"]),
        (H[..., :1] + H / 100, "", ["as subcarriers .* :axes=nbn"]),
        (H[..., :3], ":split=false", ["only 3 draws of 20 users"]),
    ],
)
def test_unlikely_channels_are_warned_of(saved, h, options, doubts):
    with pytest.warns(UserWarning) as caught:
        Link(8, 4, channel=saved(h=h) + options)
    for each, doubt in zip(caught, doubts, strict=True):
        assert re.search(doubt, str(each.message))


def test_one_line_says_how_the_file_was_read(saved, caplog):
    with caplog.at_level(logging.INFO, "l2box"):
        Link(8, 4, channel=saved(H=parts(H, 1)))
    (line,) = caplog.messages
    assert line.endswith("(20x2x8x4, axes=ncbu): 20 channels of 8 antennas and 4 users")


@pytest.mark.parametrize("users", [3, 4])
def test_estimates_follow_their_channels_at_the_same_scale(saved, users):
    true = H * np.geomspace(1e-3, 1e3, 20)[:, None, None]
    for channel in ((true, 3j * true), (torch.tensor(true), 3j * true), saved(h=3j * true, true_h=true)):
        batch = Link(8, users, channel=channel).draw(30, 10)
        assert torch.equal(batch.true_h, Link(8, users, channel=true).draw(30, 10).h)
        torch.testing.assert_close(batch.h, 3j * batch.true_h)
    assert same_draws(channel + ":name=h", 3j * true)


def test_arrays_are_left_as_they_were_and_one_matrix_serves_all_streams():
    h = 5 * H
    Link(8, 4, channel=h)
    np.testing.assert_array_equal(h, 5 * H)
    with pytest.warns(UserWarning, match="training, validation, tuning and testing all use the same"):
        drawn = Link(8, 4, channel=H[0]).draw(2, 10, stream="train").h
    np.testing.assert_allclose(drawn[1], H[0] / np.sqrt(np.mean(abs(H[0]) ** 2)), rtol=1e-5)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (H.mT, "20x4x8, which does not fit 8 antennas"),
        ((H, H[:5]), "must have one shape"),
        (H * np.nan, "NaN"),
        (0 * H, "0 different"),
    ],
)
def test_unfit_arrays_are_refused(channel, message):
    with pytest.raises(ValueError, match=message):
        Link(8, 4, channel=channel)


@pytest.mark.parametrize("kind", ["plain.npz", "plain.h5", "v5.mat"])
@pytest.mark.parametrize("layout", ["pages", "parts"])
def test_a_large_file_is_held_only_as_stored_and_as_drawn_from(tmp_path, kind, layout):
    h = gaussian(8000, 8, 4).astype(np.complex64)
    path = write(tmp_path, kind, h=h.transpose(1, 2, 0) if layout == "pages" else parts(h, 1))
    tracemalloc.start()
    try:
        Link(8, 4, channel=path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.2 * h.nbytes
    assert same_draws(path, h)


def test_a_few_draws_of_very_many_users_are_held_no_more_often(tmp_path):
    h = gaussian(6, 8, 20_000).astype(np.complex64)
    h[1], h[2], h[3] = h[0], h[0], 0
    h[2, -1, -1] = 1  # no repeat, by its last entry alone
    path = write(tmp_path, "plain.npz", h=h)
    tracemalloc.start()
    try:
        link = Link(8, 4, channel=f"{path}:axes=nbu:split=false")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.2 * h.nbytes
    assert link.describe()["channel_file"]["draws"]["test"] == 4


def test_blocked_users_are_warned_of(saved):
    h = H.copy()
    h[:4, :, 1], h[7] = 0, 0  # a draw that is all zero is left out
    for channel in (saved(h=h), h):
        with pytest.warns(UserWarning, match="4 of the 76 users' columns .* are zero"):
            Link(8, 4, channel=channel)


def test_beside_uneven_cells_a_list_of_numbers_is_not_taken_for_the_channel(tmp_path):
    packets = cells([{"order": [[3.0, 1, 2]], "gains": gaussian(1 + number % 2, 3, 8)} for number in range(30)])
    with pytest.raises(ValueError, match=r"order \(30x1x3\), packets/gains \(30 cells .* 1x3x8 and 2x3x8\)"):
        Link(3, 1, channel=write(tmp_path, "v5.mat", packets=packets))


def test_a_magnitude_and_a_phase_are_named_in_the_refusal(saved):
    with pytest.raises(ValueError, match="a magnitude and a phase"):
        Link(8, 4, channel=saved(H_abs=np.abs(H), H_angle=np.angle(H)))


def test_columns_are_cut_in_order_so_that_no_test_user_lies_among_the_training_users(tmp_path):
    positions = np.arange(1, 101)
    np.save(tmp_path / "columns.npy", np.exp(0.01j * np.arange(8)[:, None] * positions))
    link = Link(8, 4, channel=tmp_path / "columns.npy")
    drawn = {stream: link.draw(300, 10, stream=stream).h[:, 1].angle() / 0.01 for stream in ("train", "test")}
    assert set(drawn["train"].round().flatten().tolist()) == set(range(1, 61))
    assert set(drawn["test"].round().flatten().tolist()) == set(range(81, 101))
