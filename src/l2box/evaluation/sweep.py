"""Error rates by SNR, by Monte Carlo: `ber`, and the checks of its arguments."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from l2box.checks import Record
from l2box.checks.settings import keywords_of
from l2box.checks.syntax import parse_snr
from l2box.evaluation.coded import CodedScorer
from l2box.evaluation.fingerprint import CODE
from l2box.evaluation.framing import Framing
from l2box.evaluation.functions import as_detectors
from l2box.evaluation.options import SweepOptions
from l2box.evaluation.points import ML_ESTIMATE
from l2box.evaluation.progress import ProgressBar
from l2box.evaluation.ranks import joined
from l2box.evaluation.results import Results
from l2box.evaluation.running import count_rounds, run_saving
from l2box.evaluation.saving import ResultFile
from l2box.evaluation.scoring import Scorer
from l2box.evaluation.settings import describe_detector, describe_software, plain
from l2box.link.link import Link
from l2box.qam import Qam

# The options that a result file does not record as they are given.
_UNRECORDED = {"ebn0_db", "ml", "out", "resume", "overwrite", "progress", "distributed"}


@keywords_of(SweepOptions)
def ber(detectors: Mapping[str, Callable[..., Any]], link: Link, snr_db: Any = None, **keywords: Any) -> Results:
    """Count the errors of several detectors on the same draws.

    Ctrl-C saves what was counted, and then raises a `KeyboardInterrupt` that has those counts as `results`.

    Args:
        detectors: a name for each detector, or function `(y, h, n0) -> symbols`.
        link: what to draw. Detectors are told the noise that its receiver would assume. With a slot, a `Receiver`
            gets only the grid and its pilots, and a detector the true channel and interference.
        snr_db: a number, a sequence, or text such as "10:2:20".
        ebn0_db: in place of `snr_db`, with n0 = 1 / (Eb/N0 x bits per symbol x code rate).
        code: such as "ldpc:k=768:n=1024", to send each user's own codewords and count block errors.
        passes: rounds of detector and decoder. The decoder's LLRs are the prior of detectors that take one.
        seed: of the draws.
        min_errors: a point stops at this many vector errors, or block errors; 0 counts every point to the cap.
        max_vectors: the cap on a point, rounded down to whole channels and codewords.
        target_ber: a curve ends at its first point with this bit error rate or less.
        target_bler: the same for the block error rate.
        same_vectors: no detector stops at an SNR until all may, so that they count the very same vectors.
        soft: also measure the information per bit of each detector that has LLRs.
        ml: add the curve "ml-estimate", which estimates maximum likelihood's errors from below.
        by_layer: also count the errors after each layer, for the detectors that have layers.
        out: a .json or .csv file, kept up to date. If that fails, the error has the counts as `results`.
        resume: add to what `out` holds, if it exists.
        overwrite: replace `out` instead.
        progress: true for a progress bar, or a function to call after each batch with the points of the current SNR.
        distributed: share the batches among the processes of `torchrun`, all of which must make this call.

    >>> import l2box
    >>> (point,) = ber({"zf": l2box.load("zf")}, l2box.Link(8, 2), snr_db=40, max_vectors=100)
    >>> point.bit_errors, point.bits
    (0, 800)
    """
    options = SweepOptions(**keywords)
    if not isinstance(link, Link):
        raise ValueError(f"link must be an l2box.Link, got {type(link).__name__}")
    named = as_detectors(detectors, link)
    framing = None if options.code is None else Framing(options.code, link)
    if framing:
        options.code, options.soft = framing.describe(), True
    snrs = _snrs(snr_db, options.ebn0_db, link, framing)
    _check_measures(options, named)
    scorer = CodedScorer(named, link, options, framing) if framing else Scorer(named, link, options)

    settings: Record = {
        "link": link.describe(),
        "detectors": {name: describe_detector(detector, options.soft) for name, detector in named.items()},
        "axis": "snr",
        "snr_db": list(snrs),
    }
    if options.ebn0_db is not None:
        settings |= {"axis": "ebn0", "ebn0_db": list(snrs.values())}
    if options.ml:
        settings["detectors"][ML_ESTIMATE] = {"kind": ML_ESTIMATE, "candidates": sorted(named)}
    settings = plain(settings | options.model_dump(exclude=_UNRECORDED) | {"batch_vectors": scorer.size})

    with joined(options.distributed) as ranks:
        # The hash of a user's code is left out, since that may read its own process's rank or device.
        agreed = re.sub(rf"{CODE}\w+", "", str(settings))
        if set(ranks.each(lambda: agreed)) != {agreed}:
            raise ValueError("the processes were given different detectors, checkpoints, channels or flags")
        start = Results(settings | describe_software(ranks.count), [])
        file = ResultFile(options.out) if options.out else None
        if file:
            start = ranks.first(partial(file.start, start, options, scorer.repeats))
        with ProgressBar(list(snrs), shown=options.progress is True and ranks.rank == 0) as bar:
            report = options.progress if callable(options.progress) else bar.show
            rounds = count_rounds(start, list(settings["detectors"]), snrs, scorer, ranks)
            return run_saving(start, rounds, file if ranks.rank == 0 else None, report)


def _snrs(snr_db: Any, ebn0_db: Any, link: Link, framing: Framing | None) -> dict[float, float | None]:
    """The SNRs in rising order, each with its Eb/N0 if that is how it was given."""
    if (snr_db is None) == (ebn0_db is None):
        raise ValueError("give either snr_db or ebn0_db (--snr or --ebn0), and not both")
    if ebn0_db is None:
        return dict.fromkeys(sorted(parse_snr(snr_db)))
    # Since n0 = users / snr, the SNR is Eb/N0 times the message bits of one vector.
    bits = int(Qam(link.qam).used(link.users).sum()) * (framing.k / framing.n if framing else 1)
    values = sorted(parse_snr(ebn0_db))
    return dict(zip(parse_snr([round(value + 10 * math.log10(bits), 9) for value in values]), values, strict=True))


def _check_measures(options: SweepOptions, detectors: Record) -> None:
    """Refuse what these detectors, or this kind of sweep, cannot measure. A receiver has LLRs, and no layers."""
    hard = [name for name, detector in detectors.items() if not getattr(detector, "has_llr", True)]
    if options.code is None:
        if options.passes > 1 or options.target_bler is not None:
            raise ValueError(f"{'passes' if options.passes > 1 else 'target_bler'} needs a code")
    elif options.ml or options.by_layer:
        measure = "ml" if options.ml else "by_layer"
        raise ValueError(f"{measure} counts hard decisions, so it is for a sweep without a code")
    elif hard:
        raise ValueError(f"the decoder needs LLRs, and there are none from {', '.join(hard)}")
    if options.soft and len(hard) == len(detectors):
        raise ValueError(f"soft needs a detector with LLRs, and there are none from {', '.join(hard)}")
    if options.by_layer and not any(getattr(detector, "has_layers", False) for detector in detectors.values()):
        raise ValueError(f"by_layer needs a detector with layers, and there are none in {', '.join(detectors)}")
    if options.ml and ML_ESTIMATE in detectors:
        raise ValueError(f"ml adds the curve {ML_ESTIMATE}, so no detector may have that name")
