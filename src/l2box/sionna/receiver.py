"""Our receiver in place of Sionna's `PUSCHReceiver`."""

from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.catalog import load
from l2box.detector.tensors import as_tensor
from l2box.link.sionna_import import import_sionna
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.receiver.model import MAX_PASSES


class SionnaReceiver(torch.nn.Module):
    """Decodes what a `PUSCHTransmitter` sent, from the received grid alone. It is called as `PUSCHReceiver` is.

    Args:
        transmitter: a `sionna.phy.nr.PUSCHTransmitter` with output in the frequency domain.
        passes: each further pass estimates and detects again with the help of Sionna's LDPC decoder.
        receiver: as from `l2box.load("receiver", ...)`, with the transmitter's QAM order. By default the shipped one.
        pilots: (symbols, subcarriers, layers) in place of the transmitter's, which are those of resource block 0
            wherever the allocation starts. `l2box.nr.pusch` gives them for any block.
        iterations: the decoder's, in each pass.
        return_tb_crc_status: also return whether each transport block passed its CRC.

    >>> import sionna.phy as phy
    >>> transmitter = phy.nr.PUSCHTransmitter(phy.nr.PUSCHConfig())
    >>> x, bits = transmitter(1)
    >>> torch.equal(SionnaReceiver(transmitter)(x, 1e-3), bits)
    True
    """

    def __init__(
        self,
        transmitter: Any,
        passes: int = 1,
        *,
        receiver: Receiver | None = None,
        pilots: Any = None,
        iterations: int = 20,
        return_tb_crc_status: bool = False,
    ) -> None:
        super().__init__()
        phy = import_sionna("SionnaReceiver")
        if not isinstance(transmitter, phy.nr.PUSCHTransmitter):
            raise ValueError(f"SionnaReceiver takes a sionna.phy.nr.PUSCHTransmitter, got {transmitter!r:.60}")
        # Sionna's own receiver reads these two attributes too: the transmitter has no public ones for them.
        self.encoder, order = transmitter._tb_encoder, 2 ** int(transmitter._num_bits_per_symbol)
        self.receiver = _checked_receiver(receiver, order)
        self.passes = checks.integer("passes", passes, 1, MAX_PASSES)
        self.return_tb_crc_status = checks.flag("return_tb_crc_status", return_tb_crc_status)

        pattern = transmitter.pilot_pattern
        self.transmitters, self.layers = pattern.mask.shape[:2]
        own = pattern.pilots.new_zeros(pattern.mask.shape).masked_scatter(pattern.mask.bool(), pattern.pilots)
        self.pilots = own.flatten(0, 1).permute(1, 2, 0) if pilots is None else pilots
        self.data = ~pattern.mask.bool().any(0).any(0)

        where = {"precision": transmitter.precision, "device": transmitter.device}
        iterations = checks.integer("iterations", iterations, 1, 1000)
        self.final_decoder = phy.nr.TBDecoder(self.encoder, iterations, **where)
        soft = {"hard_out": False, "return_infobits": False, "num_iter": iterations}
        self.soft_decoder = phy.fec.ldpc.LDPC5GDecoder(self.encoder.ldpc_encoder, **soft, **where)

    @torch.compiler.disable  # the receiver's choices depend on the data
    @torch.no_grad()
    def forward(self, y: Tensor, no: Any = None) -> Any:
        """Return the (batch, transmitters, transport block size) bits.

        Args:
            y: (batch, 1, antennas, symbols, subcarriers), as from `OFDMChannel`.
            no: the least that the noise's variance can be: a scalar, or one for each batch entry. The noise is
                estimated in any case, with any interference.
        """
        y = as_tensor("y", y)
        if y.ndim != 5 or y.shape[1] != 1 or y.shape[3:] != self.data.shape:
            symbols, subcarriers = self.data.shape
            raise ValueError(
                f"y must be one receiver's grid, (batch, 1, antennas, {symbols}, {subcarriers}), got {tuple(y.shape)}. "
                "A signal in the time domain goes through Sionna's OFDMDemodulator first"
            )
        grid, n0 = y[:, 0].permute(0, 2, 3, 1), None if no is None else _one_for_each_slot(as_tensor("no", no))
        got = self.receiver(grid, self.pilots, self.data, n0, decode=self._posterior, passes=self.passes)
        bits, passed = self.final_decoder(self._to_codewords(got.llr))
        return (bits, passed) if self.return_tb_crc_status else bits

    def _to_codewords(self, llr: Tensor) -> Tensor:
        """(batch, transmitters, coded bits). A transmitter deals its symbols out to its layers in turn."""
        return llr[:, self.data].unflatten(2, (self.transmitters, self.layers)).transpose(1, 2).flatten(2)

    def _posterior(self, llr: Tensor) -> Tensor:
        """Undo the scrambling and the interleaving, decode each code block, and do both again."""
        encoder, scrambled = self.encoder, self._to_codewords(llr)
        signs = 1 - 2 * encoder.scrambler(torch.zeros_like(scrambled))
        # Shorter code blocks are filled up with unknown bits, which the permutation expects at the end.
        order, sent = encoder.output_perm_inv, scrambled.shape[-1]
        blocks = torch.nn.functional.pad(scrambled * signs, (0, len(order) - sent))[..., order]
        decoded = self.soft_decoder(blocks.unflatten(-1, (encoder.num_cbs, -1))).flatten(-2)
        posterior = decoded[..., order.argsort()[:sent]] * signs
        by_vector = posterior.unflatten(-1, (-1, self.layers, llr.shape[-1])).transpose(1, 2).flatten(2, 3)
        llr[:, self.data] = by_vector.to(llr)
        return llr


def _checked_receiver(receiver: Receiver | None, order: int) -> Receiver:
    if receiver is None:
        receiver = load("receiver", qam=order)
    if not isinstance(receiver, Receiver):
        raise ValueError(f'receiver must be an l2box.Receiver, as from l2box.load("receiver"), got {receiver!r:.60}')
    if receiver.qam.mixed or receiver.qam.highest != Qam(order):
        raise ValueError(f"the receiver detects {receiver.qam.plain}-QAM, but the transmitter sends {order}-QAM")
    return receiver


def _one_for_each_slot(no: Tensor) -> Tensor:
    """Sionna's `no` may have an axis of antennas, whose values must then agree."""
    by_slot = no.reshape(len(no) if no.ndim else 1, -1)
    if (by_slot != by_slot[:, :1]).any() and by_slot.isfinite().all():
        raise ValueError("no must be the same for all antennas: pass None, and their noise is estimated")
    return by_slot[:, 0]
