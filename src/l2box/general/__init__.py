"""What follows the layers: a gate, a search, restarts and the LLRs. plans.py reads from top to bottom."""
