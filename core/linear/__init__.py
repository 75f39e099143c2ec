"""The variance of weighted sums of pixels, before and after alignment."""
