"""The methods that put prices on the limits: the DP and column generation."""
