"""Elevation change between two DEMs."""
