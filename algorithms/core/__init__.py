"""Arrays, grids, resampling and compiled kernels, which every method shares."""
