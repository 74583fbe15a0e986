"""Runs sweeps: the grid, its runners, the results, the baseline gate and the plots. Private."""
