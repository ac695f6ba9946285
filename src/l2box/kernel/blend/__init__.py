"""`search.blend`, fused: one vector in each lane."""
