"""`search.linear`, fused: MMSE, MMSE-PIC and their refinement, with one vector in each lane."""
