"""When a point has been counted for long enough."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from l2box.evaluation.points import Point

MIN_FAILED_CHANNELS = 20  # one bad channel (or frame) can supply all the errors, and says little about the rest


@dataclass(frozen=True)
class StopRule:
    min_errors: int  # 0 counts every point to the cap
    cap: int  # a whole number of channels, or of frames
    batch: int
    same_vectors: bool

    def reason(self, point: Point | None) -> Any:
        """Why the point may stop, or None."""
        if point is None:
            return None
        capped = point.vectors >= self.cap
        enough = point.failures >= self.min_errors > 0
        failed = point.frame_errors if point.blocks else point.channel_errors
        spread = failed >= min(self.min_errors, MIN_FAILED_CHANNELS)
        # A point that an earlier, lower cap cut short finishes its batch, as it would have in one run.
        if enough and spread and (capped or point.vectors % self.batch == 0):
            return "min_errors"
        return "max_vectors" if capped else None

    def unfinished(self, points: Mapping[str, Point | None]) -> dict[str, int]:
        """The detectors that need more vectors at one SNR, and how many each has counted."""
        counted = {name: point.vectors if point else 0 for name, point in points.items()}
        wanting = [name for name, point in points.items() if not self.reason(point)]
        if self.same_vectors and (wanting or len(set(counted.values())) > 1):
            wanting = [name for name in points if counted[name] < self.cap]
        return {name: counted[name] for name in wanting}
