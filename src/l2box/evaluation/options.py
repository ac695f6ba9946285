"""The options of a sweep and of a benchmark. They are keywords in Python, and flags. Nothing here imports torch."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import StrictBool

from l2box import checks
from l2box.checks.settings import Count, FileName, Flag, Seed, Settings, Share, Switch, Text, Weight, Whole, checked

MAX_PASSES = 100


class SweepOptions(Settings):
    ebn0_db: Any = None
    code: Text = None
    """count block errors with a 5G code, as in ldpc:k=768:n=1024[:iterations=12]"""
    passes: Annotated[int, checked(checks.integer, 1, MAX_PASSES)] = 1
    """with a code, the rounds of detector and decoder"""
    seed: Seed = 0
    """of the draws"""
    min_errors: Whole = 200
    """the wrong vectors or blocks that end a point"""
    max_vectors: Count = 100_000
    """the cap on a point"""
    target_ber: Share | None = None
    """end a curve at its first point with this bit error rate or less"""
    target_bler: Share | None = None
    """end a curve at this block error rate, and print its SNR"""
    same_vectors: Switch = False
    """count every detector for as long as the one that needs most"""
    soft: Switch = False
    """also measure the information per bit of the LLRs"""
    ml: Switch = False
    """also estimate maximum likelihood's errors, from below"""
    by_layer: Switch = False
    """also count the errors after each layer; --table then holds those"""
    out: FileName = None
    """write the counts and settings to a .json or .csv file"""
    resume: Switch = False
    """add to --out: finish it, or give more detectors, SNRs or vectors"""
    overwrite: Switch = False
    """replace existing files"""
    progress: Callable | StrictBool | None = None
    distributed: Flag = False

    def model_post_init(self, context: Any) -> None:
        if self.resume and (self.out is None or self.overwrite):
            raise ValueError("--resume continues the file given as --out: it needs --out, and excludes --overwrite")


class BenchOptions(Settings):
    seconds: Weight = 1.5
    """to spend timing each detector on each link"""
    llr: Switch = False
    """time the soft output of the detectors that have one"""
    prepared: Switch = False
    """give the l2-box detectors channels that are already factorised"""
    seed: Seed = 0
    """of the draws"""
