"""The normal equations and the linear estimate, which the layers, the search and the baselines share."""
