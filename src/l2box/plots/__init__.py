"""Figures. Only this package and the training figures import matplotlib."""
