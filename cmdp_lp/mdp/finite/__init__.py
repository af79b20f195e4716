"""A finite horizon: the MDP, the compiled passes over it, and its LP."""
