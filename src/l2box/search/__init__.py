"""The tree search, its list's LLRs, and the pooled lists for up to four users."""
