"""Many dated DEMs: a network of pairs, each survey's own errors, and rates."""
