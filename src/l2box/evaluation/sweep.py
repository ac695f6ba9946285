"""Error rates by SNR, by Monte Carlo: `ber`, and the checks of its arguments."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from l2box import checks
from l2box.checks.syntax import parse_snr
from l2box.detector import Detector
from l2box.evaluation.coded import CodedScorer, coded_batch_vectors
from l2box.evaluation.framing import Framing
from l2box.evaluation.functions import as_detectors
from l2box.evaluation.points import ML_ESTIMATE
from l2box.evaluation.progress import ProgressBar
from l2box.evaluation.ranks import joined
from l2box.evaluation.results import Results
from l2box.evaluation.running import Progress, Sweep
from l2box.evaluation.saving import ResultFile
from l2box.evaluation.scoring import Scorer, batch_vectors
from l2box.evaluation.settings import Settings, describe_detector, describe_software, plain
from l2box.evaluation.stopping import StopRule
from l2box.files.atomic import File
from l2box.link.link import Link
from l2box.qam import Qam
from l2box.receiver import Receiver

MAX_PASSES = 100


def ber(
    detectors: Mapping[str, Detector | Receiver | Callable[..., Any]],
    link: Link,
    snr_db: Any = None,
    *,
    ebn0_db: Any = None,
    code: str | None = None,
    passes: int = 1,
    seed: int = 0,
    min_errors: int = 200,
    max_vectors: int = 100_000,
    target_ber: float | None = None,
    target_bler: float | None = None,
    same_vectors: bool = False,
    soft: bool = False,
    ml: bool = False,
    by_layer: bool = False,
    out: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    distributed: bool = False,
) -> Results:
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
    if not isinstance(link, Link):
        raise ValueError(f"link must be an l2box.Link, got {type(link).__name__}")
    named = as_detectors(detectors, link)
    framing = None if code is None else Framing(code, link)
    snrs = _snrs(snr_db, ebn0_db, link, framing)
    settings: Settings = {
        "link": link.describe(),
        "detectors": {name: describe_detector(detector, soft or bool(framing)) for name, detector in named.items()},
        "axis": "snr" if ebn0_db is None else "ebn0",
        "snr_db": list(snrs),
        **({} if ebn0_db is None else {"ebn0_db": list(snrs.values())}),
        "code": None if framing is None else framing.describe(),
        "passes": checks.integer("passes", passes, 1, MAX_PASSES),
        "seed": checks.integer("seed", seed, 0, checks.MAX_SEED),
        "min_errors": checks.integer("min_errors", min_errors, 0),
        "max_vectors": checks.integer("max_vectors", max_vectors),
        "target_ber": None if target_ber is None else checks.number("target_ber", target_ber, 0, 1),
        "target_bler": None if target_bler is None else checks.number("target_bler", target_bler, 0, 1),
        "same_vectors": checks.flag("same_vectors", same_vectors),
        "soft": checks.flag("soft", soft) or framing is not None,
        "by_layer": checks.flag("by_layer", by_layer),
        "batch_vectors": batch_vectors(link) if framing is None else coded_batch_vectors(link, framing),
    }
    _check_measures(settings, named, checks.flag("ml", ml))
    if ml:
        settings["detectors"][ML_ESTIMATE] = {"kind": ML_ESTIMATE, "candidates": sorted(named)}
    settings = plain(settings)
    rule = _stop_rule(settings, link, framing)
    if not (isinstance(progress, bool | None) or callable(progress)):
        raise ValueError(f"progress must be true, false, or a function of a list of points, got {progress!r}")
    if resume and (out is None or overwrite):
        raise ValueError("resume continues the file given as out: it needs out, and excludes overwrite")
    file = None if out is None else ResultFile(checks.path("out", out))

    with joined(distributed) as ranks:
        if any(theirs != settings for theirs in ranks.each(lambda: settings)):
            raise ValueError("the processes were given different detectors, checkpoints, channels or flags")
        whole = settings | describe_software(ranks.count)
        scorer = Scorer(named, link, whole) if framing is None else CodedScorer(named, link, whole, framing)
        start = Results(whole, [])
        if file is not None:
            start = ranks.first(partial(file.start, whole, resume, overwrite, scorer.repeats))
        with ProgressBar(list(snrs), shown=progress is True and ranks.rank == 0) as bar:
            report = progress if callable(progress) else bar.show
            sweep = Sweep(start, scorer, rule, ranks, file if ranks.rank == 0 else None, report)
            return sweep.run(list(settings["detectors"]), snrs)


def _snrs(snr_db: Any, ebn0_db: Any, link: Link, framing: Framing | None) -> dict[float, float | None]:
    """The SNRs in rising order, each with its Eb/N0 if that is how it was given."""
    if (snr_db is None) == (ebn0_db is None):
        raise ValueError("give either snr_db or ebn0_db")
    if ebn0_db is None:
        return dict.fromkeys(sorted(parse_snr(snr_db)))
    # Since n0 = users / snr, the SNR is Eb/N0 times the message bits of one vector.
    bits = int(Qam(link.qam).used(link.users).sum()) * (1 if framing is None else framing.k / framing.n)
    values = sorted(parse_snr(ebn0_db))
    return dict(zip(parse_snr([round(value + 10 * math.log10(bits), 9) for value in values]), values, strict=True))


def _check_measures(settings: Settings, detectors: Mapping[str, Detector | Receiver], ml: bool) -> None:
    """Refuse what these detectors, or this kind of sweep, cannot measure."""
    told = {name: detector for name, detector in detectors.items() if isinstance(detector, Detector)}
    hard = [name for name, detector in told.items() if not detector.has_llr]
    if settings["code"] is None:
        if settings["passes"] > 1 or settings["target_bler"] is not None:
            raise ValueError(f"{'passes' if settings['passes'] > 1 else 'target_bler'} needs a code")
    elif ml or settings["by_layer"]:
        raise ValueError(f"{'ml' if ml else 'by_layer'} counts hard decisions, so it is for a sweep without a code")
    elif hard:
        raise ValueError(f"the decoder needs LLRs, and there are none from {', '.join(hard)}")
    if settings["soft"] and len(hard) == len(detectors):
        raise ValueError(f"soft needs a detector with LLRs, and there are none from {', '.join(hard)}")
    if settings["by_layer"] and not any(detector.has_layers for detector in told.values()):
        raise ValueError(f"by_layer needs a detector with layers, and there are none in {', '.join(detectors)}")
    if ml and ML_ESTIMATE in detectors:
        raise ValueError(f"ml adds the curve {ML_ESTIMATE}, so no detector may have that name")


def _stop_rule(settings: Settings, link: Link, framing: Framing | None) -> StopRule:
    step = link.vectors_per_draw if framing is None else framing.vectors
    if settings["max_vectors"] < step:
        unit = "vectors_per_channel" if link.slot is None else "the data vectors of a slot"
        unit = unit if framing is None else "a frame of whole codewords and channels"
        raise ValueError(f"max_vectors must be at least {unit} ({step})")
    cap = settings["max_vectors"] - settings["max_vectors"] % step
    return StopRule(settings["min_errors"], cap, settings["batch_vectors"], settings["same_vectors"])
