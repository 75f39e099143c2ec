"""Robust estimators, samples, pairs and empirical variograms."""
