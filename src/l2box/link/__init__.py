"""Simulated links: channel models and the drawing of batches."""
