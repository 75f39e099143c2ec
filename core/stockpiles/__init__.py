"""Volumes of piles and pits from one DEM, over a base that is found from the ground around them."""
