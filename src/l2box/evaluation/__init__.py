"""Monte Carlo sweeps, tuning and timing."""
