import math
import sys
from dataclasses import replace

import pytest
import torch

import l2box
from l2box.baselines.linear import Mmse
from l2box.evaluation import coded, scoring
from l2box.evaluation.framing import Framing
from l2box.evaluation.ldpc import Ldpc
from l2box.link.sionna_import import import_sionna

CODE = "ldpc:k=48:n=96:iterations=6"
LINK = l2box.Link(5, 3)


def untimed(results):
    return [
        replace(p, seconds=0, one_user_ber=round(p.one_user_ber, 9), information=round(p.information, 6))
        for p in results
    ]


def mmse(qam=16):
    return l2box.load("mmse", qam)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(scoring, "BATCH_VECTORS", 200)


@pytest.mark.parametrize(("k", "n", "sigma"), [(768, 1024, 0.53), (100, 300, 1.05), (400, 440, 0.42), (13, 41, 1.1)])
def test_the_decoder_is_sionnas(k, n, sigma):
    code, generator = Ldpc(k, n), torch.Generator().manual_seed(k)
    messages = torch.randint(2, (24, k), generator=generator)
    llr = 2 * (2 * code.encode(messages) - 1 + sigma * torch.randn(24, n, generator=generator)) / sigma**2
    decoder = import_sionna("the test").fec.ldpc.LDPC5GDecoder
    options = {"num_iter": 6, "llr_max": None, "precision": "double", "device": "cpu"}
    theirs = decoder(code.encoder, hard_out=False, return_infobits=False, **options)(llr.clamp(-20, 20))
    ours = code.decode(llr, 6)
    torch.testing.assert_close((ours.posterior / 2).tanh(), (theirs / 2).tanh().float(), atol=1e-3, rtol=0)
    torch.testing.assert_close(ours.posterior - ours.extrinsic, llr.clamp(-20, 20), atol=1e-4, rtol=0)
    assert torch.equal(ours.messages, decoder(code.encoder, **options)(llr.clamp(-20, 20)).bool())
    assert 0 < (ours.messages != messages).any(1).sum() < 24
    assert torch.equal(code.decode(llr, 4, code.decode(llr, 2).state).posterior, ours.posterior)


def test_llrs_that_say_nothing_or_everything_stay_finite():
    code = Ldpc(48, 96)
    sent = code.encode(torch.ones(1, 48))
    decoded = code.decode(torch.cat([torch.zeros(1, 96), 1e6 * (2 * sent - 1)]), 30)
    assert decoded.posterior.isfinite().all()
    assert decoded.posterior[0].abs().max() < 1e-3
    assert decoded.messages[1].all()


def test_each_user_sends_its_own_codewords_through_the_5g_interleaver():
    framing = Framing(CODE, l2box.Link(4, 3, [64, 4, 16]))
    messages = torch.randint(2, (6, 48), generator=torch.Generator().manual_seed(0))
    words = framing.code.encode(messages)
    bits = framing.to_vectors(words)
    assert bits.shape == (48, 3, 6)
    encoder = import_sionna("the test").fec.ldpc.LDPC5GEncoder
    for user, (width, own) in enumerate(zip((6, 2, 4), messages.split([3, 1, 2]), strict=True)):
        expected = encoder(48, 96, num_bits_per_symbol=width, device="cpu")(own.float())
        assert torch.equal(bits[:, user, :width].flatten(), expected.flatten().long())
        assert not bits[:, user, width:].any()
    assert torch.equal(framing.to_words(bits), words)


def test_block_errors_on_awgn_are_those_of_sionnas_own_chain():
    phy, ebn0_db, words = import_sionna("the test"), 1.5, 1000
    generator = torch.Generator().manual_seed(0)
    encoder = phy.fec.ldpc.LDPC5GEncoder(48, 96, device="cpu")
    messages = torch.randint(2, (words, 48), generator=generator).float()
    variance = 10 ** (-ebn0_db / 10)  # of each real bit of amplitude 1, at rate 1/2
    llr = 2 * (2 * encoder(messages) - 1 + variance**0.5 * torch.randn(words, 96, generator=generator)) / variance
    expected = (phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=6, device="cpu")(llr) != messages).any(1).float().mean()
    link = l2box.Link(1, 1, 4, "awgn", vectors_per_channel=48 * 250)
    (point,) = l2box.ber({"mmse": mmse(4)}, link, ebn0_db=ebn0_db, code=CODE, min_errors=0, max_vectors=48 * words)
    assert (point.blocks, point.message_bits, point.bits) == (words, 48 * words, 96 * words)
    assert point.bler == pytest.approx(expected.item(), abs=0.06)
    assert point.ber == pytest.approx(math.erfc(math.sqrt(0.5 / variance)) / 2, rel=0.03)


@pytest.mark.parametrize(
    ("link", "frame", "blocks"),
    [(l2box.Link(5, 3, vectors_per_channel=9), 72, 9), (l2box.Link(5, 3, [4, 64, 16], estimation_error=-50), 48, 6)],
)
def test_frames_hold_whole_channels_and_codewords(link, frame, blocks):
    noisy, clean = l2box.ber({"mmse": mmse(link.qam)}, link, [-15, 40], code=CODE, passes=2, max_vectors=3 * frame + 5)
    assert (clean.frames, clean.vectors, clean.blocks) == (3, 3 * frame, 3 * blocks)
    assert (clean.block_errors, noisy.block_errors) == (0, 3 * blocks)
    assert clean.information == pytest.approx(1)
    assert noisy.bler_interval[0] < noisy.bler == 1


def test_passes_help_a_detector_with_priors_and_give_the_others_as_many_iterations():
    class Deaf(Mmse):
        takes_prior = False

    link, detectors = l2box.Link(4, 4), {"pic": Mmse(backend="torch"), "deaf": Deaf()}  # a subclass runs in torch
    run = {"link": link, "snr_db": 12, "min_errors": 0, "max_vectors": 1200}
    pic, deaf = l2box.ber(detectors, code=CODE, passes=3, **run)
    (longer,) = l2box.ber({"mmse": mmse()}, code=CODE.replace("=6", "=18"), **run)
    assert pic.block_errors < 0.7 * deaf.block_errors
    assert (deaf.block_errors, deaf.message_bit_errors) == (longer.block_errors, longer.message_bit_errors)
    assert (pic.bit_errors, pic.information) == (deaf.bit_errors, deaf.information)  # both of the first pass


def test_a_detector_gets_the_llrs_that_it_prefers():
    class Spy(Mmse):
        def run(self, problem, *, soft):
            self.prior, matched = problem.prior, problem.y @ problem.h.conj()
            return l2box.problem.Detection(matched, -torch.view_as_real(matched) / 2)

    plain, special = Spy(4), Spy(4)
    plain.prefers_posterior, special.prefers_posterior = False, True
    link = l2box.Link(1, 1, 4, "awgn")
    (point, _) = l2box.ber({"plain": plain, "special": special}, link, 60, code=CODE, passes=2, max_vectors=48)
    assert point.block_errors == 0
    torch.testing.assert_close(
        (special.prior - plain.prior).abs(), torch.full((48, 1, 1, 2), 0.5**1.5), atol=5e-3, rtol=0
    )


def test_channels_are_drawn_once_for_all_detectors_and_snrs(monkeypatch):
    calls = []

    def channel(count, generator):
        calls.append(count)
        return torch.randn(count, 5, 3, dtype=torch.complex64, generator=generator)

    run = {"detectors": {"a": mmse(), "b": mmse()}, "link": l2box.Link(5, 3, channel=channel), "code": CODE}
    calls.clear()
    kept = l2box.ber(**run, snr_db=[6, 8, 10], min_errors=0, max_vectors=384)
    assert calls == [192, 192]
    monkeypatch.setattr(coded, "KEPT_BYTES", 0)
    assert untimed(l2box.ber(**run, snr_db=8, min_errors=0, max_vectors=384)) == untimed(kept)[1::3]


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_a_cut_and_interrupted_sweep_continues_to_the_same_counts(tmp_path, suffix):
    def interrupt(points):
        raise KeyboardInterrupt

    run = {"detectors": {"mmse": mmse()}, "link": LINK, "snr_db": [6, 9], "code": CODE, "passes": 2, "min_errors": 25}
    file = {"out": tmp_path / f"r{suffix}", "resume": True}
    l2box.ber(**run, **file, max_vectors=100)
    with pytest.raises(KeyboardInterrupt) as interrupted:
        l2box.ber(**run, **file, max_vectors=900, progress=interrupt)
    cut = interrupted.value.results
    assert not cut.finished
    assert l2box.Results.load(file["out"]) == cut
    whole = l2box.ber(**run, **file, max_vectors=900)
    assert untimed(whole) == untimed(l2box.ber(**run, max_vectors=900))
    assert [point.stop for point in whole] == ["min_errors", "max_vectors"]
    for change, message in (({"passes": 3}, "passes was 2"), ({"code": "ldpc:k=48:n=96"}, "iterations=6")):
        with pytest.raises(ValueError, match=message):
            l2box.ber(**run | change, **file)


def test_a_curve_ends_at_its_target_whose_snr_is_printed():
    results = l2box.ber({"mmse": mmse()}, LINK, "0:2:30", code=CODE, target_bler=0.2, max_vectors=480)
    *_, before, last = results
    assert before.bler > 0.2 >= last.bler
    assert before.snr_db < results.snr_at("mmse", 0.2) <= last.snr_db < 30
    assert str(results).endswith(f"0.2 is reached at\n  mmse: {results.snr_at('mmse', 0.2):.2f} dB")
    assert l2box.plots.ber_curves(results).axes[0].lines[0].get_ydata()[0] == results.points[0].bler


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"code": "ldpc:k=48:n=98"}, "multiple of 4, such as n=96 or n=100"),
        ({"code": "ldpc:k=48"}, "needs k, its message bits, and n"),
        ({"code": "polar:k=48:n=96"}, "unknown code 'polar'"),
        ({"code": "ldpc:k=48:n=96:iteration=3"}, "did you mean 'iterations'"),
        ({"code": "ldpc:k=96:n=48"}, "less than its n"),
        ({"code": "ldpc:k=12:n=960"}, "5G has no LDPC code"),
        ({"code": 3}, "code must be text"),
        ({"code": None, "passes": 2}, "passes needs a code"),
        ({"code": None, "target_bler": 0.1}, "target_bler needs a code"),
        ({"passes": 0}, "passes must be at least 1"),
        ({"max_vectors": 23}, r"at least 24, .* frame"),
        ({"ml": True}, "without a code"),
        ({"detectors": {"f": lambda y, h, n0: y}}, "none from f"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        l2box.ber(**{"detectors": {"mmse": mmse()}, "link": LINK, "snr_db": 10, "code": CODE} | change)


def test_a_missing_sionna_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ValueError, match=r"an LDPC code needs Sionna 2.*l2box\[sionna\]"):
        l2box.ber({"mmse": mmse()}, LINK, 10, code=CODE)
