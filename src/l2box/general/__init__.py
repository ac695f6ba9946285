"""What follows the layers: a gate, a search, restarts and the LLRs. pipeline.py reads from top to bottom."""
