"""Estimating an error model from differences on stable terrain."""
