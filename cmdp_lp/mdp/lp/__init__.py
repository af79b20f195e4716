"""The occupation-measure LP, and any convex problem over it."""
