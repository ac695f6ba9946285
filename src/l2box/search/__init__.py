"""The tree search, its list's LLRs, the linear estimate and the exact answer for two users."""
