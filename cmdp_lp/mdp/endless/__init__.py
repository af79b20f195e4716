"""Processes with no horizon: discounted, total until absorption, and long-run average."""
