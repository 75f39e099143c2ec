"""Figures and HTML reports, from result objects."""
