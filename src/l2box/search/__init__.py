"""The tree search, its list's LLRs, and the linear estimate that they are combined with."""
