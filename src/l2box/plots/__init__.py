"""Figures. Only this package and the training figures import matplotlib."""

from l2box.plots.curves import ber_by_layer, ber_curves
from l2box.plots.schedules import schedule

__all__ = ["ber_by_layer", "ber_curves", "schedule"]
