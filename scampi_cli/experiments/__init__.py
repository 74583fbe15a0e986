"""Private. Sweeps: the grid, its runners, the folder of results, the baseline gate and the plots."""
