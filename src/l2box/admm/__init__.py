"""l2-box ADMM, unrolled into layers. Start with model.py."""
