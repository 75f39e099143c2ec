"""Aligning two DEMs, and what that does to their errors."""
