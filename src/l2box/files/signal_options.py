"""The options of `detect` and `draw`. They are keywords in Python, and flags. Nothing here imports torch."""

from typing import Annotated, Any, Literal

from l2box import checks
from l2box.checks.settings import Count, FileName, Seed, Settings, Switch, Text, checked

Name = Annotated[str | None, "text"]


class DetectOptions(Settings):
    overwrite: Switch = False
    """replace the outputs if they exist"""
    qam: Text = None
    """one order, or one for each user (default: the variable qam, or the detector's own)"""
    grid: Literal["unit", "integer"] | None = None
    """unit, for symbols of mean energy 1 (the default, if the received power agrees), or integer, for odd integers
    as in qammod"""
    batch_axis: Literal["first", "last"] | None = None
    """first if h is NxBxU, or last if it is BxUxN (default: as the file shows)"""
    axes: Name = None
    """any other order of h and y, as in nub,nb: b for antennas, u for users, n for channels, m for vectors sharing
    one, c for real and imaginary parts"""
    y_name: Name = None
    """the variable that holds y (default: y, Y or r)"""
    h_name: Name = None
    """the variable that holds h (default: h or H)"""
    h_file: FileName = None
    """the file that holds h, if it is not INPUT"""
    n0: Any = None
    """the noise variance, or its variable (default: n0, N0 or no, if present)"""
    n0_per: Literal["vector", "antenna"] | None = None
    """vector or antenna, where the shape of n0 fits both"""
    covariance: Name = None
    """the variable that holds the noise's covariance (default: covariance, if present); or estimate, to take it from
    the residuals of zero-forcing's decisions"""
    plot: FileName = None
    """draw each user's equalised symbols in a .png, .pdf or .svg file"""

    def model_post_init(self, context: Any) -> None:
        if not isinstance(self.n0, str | None):
            checks.number("n0", self.n0)
        if self.n0 is not None and self.covariance is not None:
            raise ValueError("give --n0 or --covariance, not both")


class DrawOptions(Settings):
    snr: Annotated[float, checked(checks.number)] = 20.0
    """one value in dB, per receive antenna"""
    vectors: Count = 1000
    """rounded up to whole slots"""
    seed: Seed = 0
    """of the draws"""
    batch_axis: Literal["first", "last"] = "first"
    """first for h as NxBxU, or last for BxUxN"""
    overwrite: Switch = False
    """replace the output if it exists"""
