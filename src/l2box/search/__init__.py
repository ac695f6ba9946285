"""The tree search, its list's LLRs, the linear estimate and the pooled lists for up to four users."""
