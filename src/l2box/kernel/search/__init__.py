"""`search.tree` and `search.lists`, fused: one vector at a time, with its coordinates in the lanes."""
