"""A DEM's fine-scale noise from that DEM alone: the mvcNI+fBm estimator of Uss et al."""
