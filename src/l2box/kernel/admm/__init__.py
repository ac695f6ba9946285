"""`admm.iteration`, `admm.solver` and `admm.readout`, fused: one vector in each lane."""
