"""A design as one HTML page, and each of its figures as a function for notebooks.

Every figure function draws on `ax`, or on a new figure if that is None, and returns the axes.
"""

from cmdp_lp.report.margins import plot_margin, plot_replay, plot_sensitivity
from cmdp_lp.report.nodes import plot_energy, plot_policy
from cmdp_lp.report.page import html
from cmdp_lp.report.response import plot_response
from cmdp_lp.report.search import plot_cost, plot_map, plot_stability
from cmdp_lp.report.sharing import plot_load, plot_schedule, plot_sharing
from cmdp_lp.report.topology import plot_network
from cmdp_lp.report.tradeoffs import plot_deadline, plot_frontier, plot_gain, plot_tradeoff

__all__ = [
    "html",
    "plot_cost",
    "plot_deadline",
    "plot_energy",
    "plot_frontier",
    "plot_gain",
    "plot_load",
    "plot_map",
    "plot_margin",
    "plot_network",
    "plot_policy",
    "plot_replay",
    "plot_response",
    "plot_schedule",
    "plot_sensitivity",
    "plot_sharing",
    "plot_stability",
    "plot_tradeoff",
]
