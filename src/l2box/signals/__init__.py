"""Detect the vectors in a file, and write test vectors to one."""

from l2box.signals.detecting import Detected, detect_file
from l2box.signals.drawing import draw_file

__all__ = ["Detected", "detect_file", "draw_file"]
