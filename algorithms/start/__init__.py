"""Where a new user begins."""
