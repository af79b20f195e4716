"""The experiments of Demirel, Zou, Soldati and Johansson (arXiv:1204.3100), on networks of our own.

Run ``python -m benchmarks.paper``; docs/paper.md discusses the outcome.
"""
