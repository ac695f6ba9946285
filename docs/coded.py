"""Compare detectors' soft output: information per bit, and block errors through Sionna's 5G LDPC decoder.

    python docs/coded.py 64x32-16qam-plus sionna-ep

Each user sends its own codeword, and every vector has a fresh channel. All detectors, and all SNRs, see the
same codewords, channels and noise samples, so gaps are far more precise than the rates themselves.
"""

import argparse
import math
import sys
import time
from dataclasses import dataclass, field

import numpy as np
import torch

from l2box import checks
from l2box.cli.detector_specs import SPEC_HELP, link_for, load_detector
from l2box.cli.link_flags import add_link_flags
from l2box.cli.main import join_negative_values
from l2box.evaluation.scoring import information_per_bit
from l2box.link.seeds import generator_for
from l2box.link.sionna_import import import_sionna
from l2box.qam import Qam
from l2box.syntax import parse_snr

LENGTH, INFORMATION_BITS = 1024, 768
TARGET = 0.1
RESAMPLES = 1000


@dataclass
class Tally:
    """One detector at one SNR, frame by frame. A frame is one codeword from each user."""

    information: list[float] = field(default_factory=list)
    block_errors: list[int] = field(default_factory=list)
    seconds: float = 0.0


def crossing(snrs, errors, blocks):
    """The SNR at which the block error rate falls through the target, interpolating its logit; or NaN."""
    logits = np.log((errors + 0.5) / (blocks - errors + 0.5)) - math.log(TARGET / (1 - TARGET))
    for index in range(len(snrs) - 1):
        above, below = logits[index : index + 2]
        if above >= 0 > below:
            return snrs[index] + (snrs[index + 1] - snrs[index]) * above / (above - below)
    return math.nan


def frame(link, encoder, seed, index):
    """The messages, their coded bits by vector, the channels, the received signal, and noise of variance 1."""
    qam, generator = Qam(link.qam), generator_for(seed, "test", index, "coded")
    messages = torch.randint(2, (link.users, INFORMATION_BITS), generator=generator).float()
    bits = encoder(messages).long().unflatten(1, (-1, qam.bits_per_symbol)).transpose(0, 1)
    batch = link.draw(len(bits), 0, generator)
    lead = batch.y.shape[:-1]
    bits = bits.reshape(*lead, *bits.shape[1:])
    signal = (batch.true_h @ qam.modulate(bits)[..., None])[..., 0]
    return messages, bits, batch.h, signal, torch.randn(signal.shape, dtype=signal.dtype, generator=generator)


def simulate(detectors, link, snrs, frames, seed, decode):
    fec, per_symbol = import_sionna("the coded link").fec.ldpc, Qam(link.qam).bits_per_symbol
    length = LENGTH + -LENGTH % per_symbol
    encoder = fec.LDPC5GEncoder(INFORMATION_BITS, length, num_bits_per_symbol=per_symbol, device="cpu")
    decoder = fec.LDPC5GDecoder(encoder, device="cpu")
    tallies = {(name, snr): Tally() for snr in snrs for name in detectors}
    for index in range(frames):
        messages, bits, h, signal, noise = frame(link, encoder, seed, index)
        for (name, snr), tally in tallies.items():
            n0 = link.users * 10 ** (-snr / 10)
            y, start = signal + math.sqrt(n0) * noise, time.process_time()
            llr = detectors[name].llr(y, h, n0)
            tally.seconds += (time.process_time() - start) / bits[..., 0, 0].numel() / frames
            tally.information.append(information_per_bit(llr, bits))
            if decode:
                decoded = decoder(llr.flatten(0, -3).transpose(0, 1).flatten(1))
                tally.block_errors.append(int((decoded != messages).any(1).sum()))
        print(f"frame {index + 1} of {frames}", end="\r", file=sys.stderr)
    return tallies


def table(title, names, snrs, cell):
    print(f"\n| {title} | " + " | ".join(f"{snr:g} dB" for snr in snrs) + " |\n|" + " --- |" * (len(snrs) + 1))
    for name in names:
        print(f"| `{name}` | " + " | ".join(cell(name, snr) for snr in snrs) + " |")


def report_crossings(names, snrs, tallies, users):
    """Each detector's SNR at the target, and its gap to the second's, with a 95% bootstrap interval over frames."""
    errors = {name: np.array([tallies[name, snr].block_errors for snr in snrs]) for name in names}
    reference = names[min(1, len(names) - 1)]
    frames = errors[reference].shape[1]
    samples = [np.arange(frames), *np.random.default_rng(0).integers(frames, size=(RESAMPLES, frames))]
    at = {n: np.array([crossing(snrs, errors[n][:, each].sum(1), frames * users) for each in samples]) for n in names}
    print()
    for name in names:
        gaps = at[name] - at[reference]
        text = f"at {at[name][0]:.2f} dB" if math.isfinite(at[name][0]) else "outside --coded-snr"
        if name != reference and math.isfinite(gaps[0]):
            low, high = np.nanquantile(gaps, [0.025, 0.975])
            text += f", {gaps[0]:+.3f} dB from {reference} (95%: {low:+.3f} to {high:+.3f})"
        print(f"{name}: block error rate {TARGET} {text}")


def main(argv):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("detectors", nargs="+", metavar="DETECTOR", help=f"{SPEC_HELP}; the second is the reference")
    parser.add_argument("--snr", default="8:14", help="for the information per bit (default: %(default)s)")
    parser.add_argument("--coded-snr", default="9.25:0.25:9.75", help="for block errors (default: %(default)s)")
    parser.add_argument("--frames", type=int, default=8, help="for the information per bit (default: %(default)s)")
    parser.add_argument("--coded-frames", type=int, default=64, help="for block errors (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    add_link_flags(parser)
    args = parser.parse_args(join_negative_values(argv))
    link = link_for(args.detectors, args)
    detectors = {name: load_detector(name, link.qam) for name in args.detectors}
    names, snrs, coded_snrs = list(detectors), parse_snr(args.snr), sorted(set(parse_snr(args.coded_snr)))
    frames, coded_frames = checks.integer("frames", args.frames), checks.integer("coded-frames", args.coded_frames)

    print(f"{link.antennas}x{link.users}, {link.qam}-QAM, {link.channel}")
    soft = simulate(detectors, link, snrs, frames, args.seed, decode=False)
    title = f"Information per bit, {frames * link.users} codewords"
    table(title, names, snrs, lambda *key: f"{np.mean(soft[key].information):.4f}")
    coded = simulate(detectors, link, coded_snrs, coded_frames, args.seed, decode=True)
    title = f"Block errors in {coded_frames * link.users:,}"
    table(title, names, coded_snrs, lambda *key: str(sum(coded[key].block_errors)))
    table("CPU microseconds per vector", names, coded_snrs, lambda *key: f"{1e6 * coded[key].seconds:.0f}")
    report_crossings(names, coded_snrs, coded, link.users)


if __name__ == "__main__":
    try:
        with torch.no_grad():
            main(sys.argv[1:])
    except ValueError as error:
        sys.exit(f"error: {error}")
