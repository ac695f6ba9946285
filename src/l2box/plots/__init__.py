"""Figures. Only this package and the training figures import matplotlib."""

from l2box.plots.curves import ber_by_layer, ber_curves

__all__ = ["ber_by_layer", "ber_curves"]
