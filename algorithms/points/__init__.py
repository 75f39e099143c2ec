"""DEMs from survey points, with their uncertainty."""
