"""Control without end: bounds, thresholds, the bracket on the true cost, and sweeps."""
