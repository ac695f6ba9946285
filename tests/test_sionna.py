import numpy as np
import pytest
import torch

import l2box
from l2box.link.sionna_import import import_sionna
from l2box.sionna import Peer, SionnaDetector
from l2box.sionna.peers import KINDS

PEERS = ["sionna-lmmse", "sionna-ep", "sionna-kbest"]


@pytest.fixture(scope="module")
def phy():
    return import_sionna("the test")


def coloured(shape, antennas=7, users=3, interference=2.0):
    """A link with two interferers: `y`, `h`, the covariance `s`, and the bits."""
    count = int(np.prod(shape))
    batch = l2box.Link(antennas, users + 2).draw(count, 25, dtype=torch.complex128)
    h, others = batch.h[..., :users], interference * batch.h[..., users:]
    y = batch.y + (interference - 1) * (batch.h[..., users:] @ batch.symbols[:, users:, None])[..., 0]
    s = others @ others.mH + batch.n0[:, None, None] * torch.eye(antennas)
    return [part.reshape(*shape, *part.shape[1:]) for part in (y, h, s, batch.bits[:, :users])]


@pytest.mark.parametrize("shape", [(), (5,), (2, 1, 3, 4)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_mmse_behind_the_wrapper_is_sionnas_lmmse(phy, shape, diagonal):
    y, h, s, _ = coloured(shape)
    s = s * torch.eye(7) if diagonal else s
    theirs = phy.mimo.LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")(y, h, s)
    ours = SionnaDetector(l2box.load("mmse"))(y, h.mT.contiguous().mT, s)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_whitening_removes_the_interference():
    y, h, s, bits = coloured((300,), antennas=12)
    detector = SionnaDetector(l2box.load("l2box"))
    assert ((detector(y, h, s) > 0) != bits).sum() == 0
    assert ((detector(y, h, s * torch.eye(12)) > 0) != bits).sum() > 100


def test_a_shared_channel_and_covariance_broadcast():
    y, h, s, _ = coloured((2, 4))
    detector = SionnaDetector(l2box.load("l2box"))
    expanded = detector(y, h[0, 0].expand_as(h), s[:, :1].expand_as(s))
    np.testing.assert_allclose(detector(y, h[0, 0], s[:, :1]), expanded, rtol=1e-6)


@pytest.mark.parametrize("name", ["unfolded", "mmse", "ep"])
def test_gradients_reach_the_inputs_that_ask_for_them(name):
    y, h, s, _ = coloured((2,))
    detector = SionnaDetector(l2box.load(name).eval())
    assert not detector(y, h, s).requires_grad
    inputs = [part.requires_grad_() for part in (y, h, s)]
    for gradient in torch.autograd.grad(detector(y, h, s).sum(), inputs):
        assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s[..., 0], r"s \(\.\.\., B, B\)"),
        (lambda s: s[:3], "do not broadcast"),
        (lambda s: s * torch.tensor([1, 1, -1, 1])[:, None, None], r"not positive definite at index \(2,\)"),
        (lambda s: s / torch.tensor([1, 0, 1, 1])[:, None, None], r"s holds a NaN or infinity at index \(1, 0, 0\)"),
    ],
)
def test_a_bad_covariance(spoil, message):
    y, h, s, _ = coloured((4,))
    with pytest.raises(ValueError, match=message):
        SionnaDetector(l2box.load("mmse"))(y, h, spoil(s))


def test_a_detector_without_soft_output_is_refused():
    with pytest.raises(ValueError, match="kbest has no soft output"):
        SionnaDetector(l2box.load("kbest"))


@pytest.mark.parametrize("estimator", ["perfect", None])
def test_the_pusch_receiver_decodes(phy, estimator):
    configs = [phy.nr.PUSCHConfig() for _ in range(4)]
    for port, config in enumerate(configs):
        config.carrier.n_size_grid, config.dmrs.dmrs_port_set, config.n_rnti = 2, [port], port + 1
    transmitter = phy.nr.PUSCHTransmitter(configs)
    streams = phy.mimo.StreamManagement(np.ones((1, 4), int), 1)
    detector = phy.ofdm.OFDMDetector(SionnaDetector(l2box.load("l2box")), "bit", transmitter.resource_grid, streams)
    receiver = phy.nr.PUSCHReceiver(transmitter, estimator, detector, return_tb_crc_status=True)
    with torch.random.fork_rng():
        phy.config.seed = 0
        x, bits = transmitter(3)
        fading = phy.channel.RayleighBlockFading(1, 8, 4, 1)
        y, h = phy.channel.OFDMChannel(fading, transmitter.resource_grid, return_channel=True)(x, 0.1)
    decoded, crc = receiver(y, 0.1, h)
    assert torch.equal(decoded, bits)
    assert crc.all()


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize(("snr_db", "each"), [(12, 1), ((10, 14), 4)])
def test_peers_give_what_sionna_itself_does(phy, name, snr_db, each):
    batch = l2box.Link(7, 3, vectors_per_channel=each).draw(200, snr_db, dtype=torch.complex128)
    common = {"num_bits_per_symbol": 4, "hard_out": name == "sionna-kbest", "precision": "double"}
    block = {
        "sionna-lmmse": lambda: phy.mimo.LinearDetector("lmmse", "bit", "app", "qam", **common),
        "sionna-ep": lambda: phy.mimo.EPDetector("bit", **common),
        "sionna-kbest": lambda: phy.mimo.KBestDetector("bit", 3, 64, "qam", **common),
    }[name]()
    h, s = batch.h.expand(*batch.y.shape, 3), batch.n0[..., None, None] * torch.eye(7, dtype=torch.complex128)
    theirs, peer = block(batch.y, h, s), l2box.load(name)
    llr, bits = peer.llr(batch.y, batch.h, batch.n0), peer.bits(batch.y, batch.h, batch.n0)
    if name == "sionna-kbest":
        assert torch.equal(bits, theirs.long())
    else:
        np.testing.assert_allclose(llr, theirs, rtol=1e-5, atol=1e-5)
    assert ((llr > 0) != bits).float().mean() < 0.002
    assert 0 < (bits != batch.bits).float().mean() < 0.04


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snr_db", [60, 80, 200])
def test_peers_do_not_collapse_without_noise(kind, snr_db):
    y, h, n0, _, bits, _ = l2box.Link(8, 4).draw(100, snr_db)
    peer = Peer(kind)
    assert torch.equal(peer.bits(y, h, n0), bits)
    assert torch.equal(peer.llr(y, h, n0) > 0, bits.bool())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("qam", [16, 64])
def test_a_peers_soft_call_runs_sionna_once_and_decides_as_its_hard_call(kind, qam, monkeypatch):
    y, h, n0, *_ = l2box.Link(4, 3, qam).draw(100, 8)
    peer = Peer(kind, qam, **({"k": 4} if kind == "kbest" else {}))
    outputs, block = [], peer._block
    monkeypatch.setattr(peer, "_block", lambda output, *rest: outputs.append(output) or block(output, *rest))
    found = peer.detection(y, h, n0, soft=True)
    assert outputs == ["bit"]
    assert torch.equal(found.estimate, peer.estimate(y, h, n0))


@pytest.mark.parametrize("informed", [False, True])
def test_the_mmse_pic_peer_gives_what_sionna_itself_does(phy, informed):
    y, h, n0, _, bits, _ = l2box.Link(7, 3, vectors_per_channel=4).draw(12, (10, 14), dtype=torch.complex128)
    prior, s = informed * (3.0 * bits - 1), n0[..., None, None] * torch.eye(7, dtype=torch.complex128)
    block = phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", 4, precision="double")
    ours = Peer("mmse-pic").llr(y, h, n0, prior=prior if informed else None)
    np.testing.assert_allclose(ours, block(y, h.expand(*y.shape, 3), s, prior), rtol=1e-5, atol=1e-5)


def test_peers_refuse_what_sionna_cannot_do():
    with pytest.raises(ValueError, match="sionna-mmse-pic needs one QAM order"):
        Peer("mmse-pic", [4, 16])
    with pytest.raises(ValueError, match="sionna-ep takes no prior"):
        Peer("ep", 4).llr([1], [[1]], 0.1, prior=[[0.0, 0.0]])
