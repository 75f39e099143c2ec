"""DEMs from scattered points: triangulation with propagated errors, and conditional simulation.

Positions are (n, 2) arrays of metres east and north. Beside a grid, their origin is its north-west corner.
"""
