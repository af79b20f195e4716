"""Forwarding one packet over a lossy network before a deadline, as a constrained MDP."""
