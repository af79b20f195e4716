"""Finite-horizon constrained Markov decision processes, with proven gaps. Knows nothing of radios."""

from cmdp_lp.mdp.core.costs import Cost, Limit
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.methods import solve
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.solution import Solution

__all__ = ["CMDP", "MDP", "Cost", "Limit", "Solution", "solve"]
