"""Error models for a DEM with no second DEM to compare it with."""
