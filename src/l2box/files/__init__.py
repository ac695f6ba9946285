"""Checkpoints, arrays and results on disk."""
