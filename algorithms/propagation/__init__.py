"""What DEM errors do to slopes, floods and coarser grids."""
