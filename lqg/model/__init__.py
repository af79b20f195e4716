"""The plant and its cost, as given and as sampled."""
