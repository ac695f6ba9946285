import pytest
import sionna.phy as phy
import torch

import l2box
from l2box.sionna import SionnaReceiver


def uplink(users, layers=1, prbs=1, mcs=14, antennas=4):
    phy.config.seed = 0
    configs = [phy.nr.PUSCHConfig() for _ in range(users)]
    for user, config in enumerate(configs):
        config.carrier.n_size_grid, config.n_rnti, config.tb.mcs_index = prbs, user + 1, mcs
        if layers > 1:
            config.num_antenna_ports, config.num_layers, config.precoding, config.tpmi = 4, layers, "codebook", 7
        config.dmrs.dmrs_port_set = list(range(layers * user, layers * (user + 1)))
    transmitter = phy.nr.PUSCHTransmitter(configs)
    fading = phy.channel.RayleighBlockFading(1, antennas, users, configs[0].num_antenna_ports)
    return transmitter, phy.channel.OFDMChannel(fading, transmitter.resource_grid)


@pytest.fixture(autouse=True)
def own_random_state():
    with torch.random.fork_rng():
        yield


def test_it_beats_sionnas_receiver_and_passes_do_better_still():
    transmitter, channel = uplink(4)
    x, bits = transmitter(16)
    y, no = channel(x, 0.17), torch.full((16, 1, 4), 0.17)
    receivers = phy.nr.PUSCHReceiver(transmitter), SionnaReceiver(transmitter), SionnaReceiver(transmitter, passes=3)
    theirs, one, three = (int((each(y, no) != bits).any(-1).sum()) for each in receivers)
    assert theirs > 1.5 * one > 3 * three


def test_layers_precoding_and_code_blocks_of_two_lengths_go_round_the_decoder_and_back():
    transmitter, channel = uplink(2, layers=2, prbs=33, mcs=20, antennas=8)
    assert len(set(transmitter._tb_encoder.cw_lengths.tolist())) == 2
    inner = l2box.load("receiver", 64, detector="mmse", rounds=0)
    receiver = SionnaReceiver(transmitter, 2, receiver=inner, iterations=8, return_tb_crc_status=True)
    x, bits = transmitter(1)
    y = channel(x, 0.02)
    llr = inner(y[:, 0].permute(0, 2, 3, 1), receiver.pilots, receiver.data).llr
    sent = transmitter._tb_encoder(bits) == 1
    before, after = ((receiver._to_codewords(each) > 0) != sent for each in (llr, receiver._posterior(llr.clone())))
    assert before.sum() > 20 and not after.any()
    decoded, passed = receiver(y)
    assert torch.equal(decoded, bits) and passed.shape == (1, 2) and passed.all()


def test_an_allocation_that_does_not_start_at_block_0_needs_its_own_pilots():
    transmitter, _ = uplink(1, prbs=4)
    x, bits = transmitter(1)
    allocation = {"first_prb": 7, "prbs": 4, "ports": [0], "dmrs": [2], "scrambling_id": 1}
    pilots = l2box.nr.pusch([allocation], slot=0, prbs=11)[0][:, 84:]
    y = torch.where(pilots[..., 0] != 0, pilots[..., 0], x)
    assert torch.equal(SionnaReceiver(transmitter, pilots=pilots)(y), bits)
    with pytest.warns(UserWarning, match="not heard"):
        SionnaReceiver(transmitter)(y)


def test_mistakes_are_named():
    transmitter, channel = uplink(1)
    y = channel(transmitter(2)[0], 0.1)
    for call, message in [
        (lambda: SionnaReceiver(channel), "takes a sionna.phy.nr.PUSCHTransmitter"),
        (lambda: SionnaReceiver(transmitter, receiver=l2box.load("mmse")), "must be an l2box.Receiver"),
        (lambda: SionnaReceiver(transmitter, receiver=l2box.load("receiver", 4)), "the transmitter sends 16-QAM"),
        (lambda: SionnaReceiver(transmitter)(y.flatten(-2)), "OFDMDemodulator"),
        (lambda: SionnaReceiver(transmitter)(y, torch.arange(8.0).view(2, 1, 4)), "the same for all antennas"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
