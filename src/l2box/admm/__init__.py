"""The l2-box ADMM iteration, and the detectors built on it."""
