"""Elevation change and its error bars."""
