"""Rasters in metres, window by window: grids, sources, resampling, terrain, shapes and masks."""
