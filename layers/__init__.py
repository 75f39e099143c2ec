"""Layers and files to arrays in metres, and back."""
