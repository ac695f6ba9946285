"""`l2box.nr.pusch`, against Sionna's transmitter."""

import pytest
import sionna.phy as phy
import torch

import l2box
from l2box import nr

ONE = {"first_prb": 1, "prbs": 2, "ports": [0], "dmrs": [2, 11], "scrambling_id": 407}
PORTS = [(kind, length, port) for kind in (1, 2) for length in (1, 2) for port in range(2 * (kind + 1) * length)]


def sionnas(kind, length, port, groups, slot, identity, n_scid, prbs):
    """The pilots, the mask of the data, and the symbols that carry DMRS."""
    config = phy.nr.PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing, config.carrier.slot_number = prbs, 30, slot
    config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = kind, length, 1
    config.dmrs.num_cdm_groups_without_data, config.dmrs.dmrs_port_set = groups, [port]
    config.dmrs.n_id, config.dmrs.n_scid = [identity, identity], n_scid
    pattern = phy.nr.PUSCHTransmitter(config).pilot_pattern
    pilots = pattern.pilots.new_zeros(pattern.mask.shape)
    pilots[pattern.mask.bool()] = pattern.pilots.flatten()
    return pilots[0, 0], ~pattern.mask[0, 0].bool(), config.dmrs_symbol_indices


@pytest.mark.parametrize(("kind", "length", "port"), PORTS)
def test_every_port_equals_sionnas_from_block_0_and_its_slice_from_any_other(kind, length, port):
    for groups in range(port // 2 % (kind + 1) + 1, kind + 2):
        slot, identity, n_scid = (7 * port + groups) % 20, (65535, 0, 407)[(port + groups) % 3], port // 2 % 2
        expected, mask, dmrs = sionnas(kind, length, port, groups, slot, identity, n_scid, 7)
        own = {"ports": [port], "dmrs": dmrs, "scrambling_id": identity, "n_scid": n_scid}
        own |= {"type": kind, "length": length, "groups_without_data": groups}
        for first, count in [(0, 7), (0, 2), (1, 1), (2, 4), (3, 4), (6, 1)]:
            pilots, data = nr.pusch([own | {"first_prb": first, "prbs": count}], slot=slot, prbs=7)
            inside = (torch.arange(84) // 12 >= first) & (torch.arange(84) // 12 < first + count)
            torch.testing.assert_close(pilots[..., 0], expected * inside, atol=1e-6, rtol=0)
            assert torch.equal(data[..., 0], mask & inside)


def test_the_sequence_holds_to_the_end_of_the_widest_carrier():
    expected, _, dmrs = sionnas(1, 1, 0, 2, 19, 65535, 1, 273)
    own = {"first_prb": 270, "prbs": 3, "dmrs": dmrs, "scrambling_id": 65535, "n_scid": 1}
    torch.testing.assert_close(nr.pusch([ONE | own], slot=19, prbs=273)[0][:, -36:, 0], expected[:, -36:])


def test_a_cell_has_a_layer_for_each_port_and_is_ready_for_the_receiver():
    early = {"first_prb": 0, "prbs": 3, "ports": [0, 1], "symbols": range(7), "dmrs": [2], "groups_without_data": 1}
    late = {"first_prb": 2, "prbs": 3, "ports": [2], "symbols": range(5, 14), "dmrs": [5, 11]}
    pilots, data = l2box.nr.pusch([ONE | early, ONE | late], slot=3, prbs=6)
    assert data.sum((0, 1)).tolist() == [6 * 36 + 18, 6 * 36 + 18, 7 * 36]
    generator = torch.Generator().manual_seed(0)
    h, sent, noise = (
        torch.randn(shape, dtype=torch.complex64, generator=generator) for shape in ((3, 6), data.shape, (14, 72, 6))
    )
    receiver = l2box.load("receiver")
    sent = receiver.qam.slice(sent) * data
    got = receiver((sent + pilots) @ h + 0.03 * noise, pilots, data)
    torch.testing.assert_close(got.symbols, sent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prbs": 4}, "allocation 1: prbs must be at most 3"),
        ({"ports": [4]}, "a port must be at most 3"),
        ({"ports": [1000]}, "a port must be at most 3"),
        ({"ports": [2], "groups_without_data": 1}, "CDM group of port 2"),
        ({"groups_without_data": 3}, "groups_without_data must be at most 2"),
        ({"length": 2}, r"in runs of 2, got \[2, 11\]"),
        ({"symbols": range(4, 14)}, "dmrs must list"),
        ({"dmrs": []}, "dmrs must list"),
        ({"dmrs": 2}, r"allocation 1: dmrs must list .* \[2, 11\], got 2"),
        ({"ports": 0}, "ports must list"),
        ({"ports": []}, "ports must list"),
        ({"symbols": 14}, "symbols must list"),
        ({"symbols": [2, 12], "dmrs": [2]}, r"consecutive symbols, as range\(start, start \+ length\)"),
        ({"port": 1}, "unexpected keyword argument 'port'"),
        ({"scrambling_id": None}, "scrambling_id must be a whole number"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        nr.pusch([ONE, ONE | changes], slot=0, prbs=4)


def test_one_allocation_needs_its_list():
    with pytest.raises(ValueError, match=r"write \[allocation\]"):
        nr.pusch(ONE, slot=0, prbs=4)
