"""The one path of every call: check, broadcast, choose the core or torch, run, and restore the shape."""

from l2box.detector.base import Array, Detector

__all__ = ["Array", "Detector"]
