"""From an error model to random fields, slopes, floods and coarser grids."""
