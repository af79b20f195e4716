"""Linear costs on the occupation measure, and limits on them.

A cost is a sparse vector over the *keys* of its MDP, which are, in order: each state-action pair in
any slot, each final state, the constant 1, and each pair in each slot. Most costs use none of the
last kind, so nothing is copied per slot unless it varies by slot.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.mdp.core.arrays import Floats, Indices, Ints

# A limit counts as met within this share of its bound.
FEASIBILITY = 1e-7
# A bound of 0 is met within this share of the greatest weight: more where terms of both signs cancel.
ZERO_BOUND, SIGNED_ZERO_BOUND = 1e-12, 1e-9


class Space(NamedTuple):
    """What gives keys their meaning: each state's pairs and, for a cost that varies by slot, the slots."""

    pointers: Indices
    horizon: int | None = None

    def fits(self, other: Space) -> bool:
        """Whether a key means the same in both."""
        alike = self.pointers is other.pointers or np.array_equal(self.pointers, other.pointers)
        return alike and (self.horizon is None or other.horizon in (None, self.horizon))

    def __str__(self) -> str:
        slots = "" if self.horizon is None else f", {self.horizon:,} slots"
        return f"{len(self.pointers) - 1:,} states, {self.pointers[-1]:,} pairs{slots}"


@dataclass(frozen=True, eq=False, repr=False)
class Cost:
    """An expected total. Costs add, subtract and scale; ``cost <= 3`` and ``cost >= 3`` are limits."""

    keys: Ints
    weights: Floats
    space: Space | None = None

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods below

    def __add__(self, other: Cost) -> Cost:
        if not isinstance(other, Cost):
            return NotImplemented
        if self.space and other.space and not self.space.fits(other.space):
            raise InputError(f"the costs belong to different MDPs: one of {self.space}, one of {other.space}")
        space = self.space and other.space and (self.space if self.space.horizon else other.space)
        keys, weights = np.concatenate([self.keys, other.keys]), np.concatenate([self.weights, other.weights])
        return Cost(keys, weights, space)

    def __radd__(self, other: int) -> Cost:
        return self if other == 0 else NotImplemented  # `sum` starts from 0

    def __mul__(self, factor: float) -> Cost:
        return Cost(self.keys, self.weights * _finite(factor, "a cost's factor"), self.space)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Cost:
        return Cost(self.keys, self.weights / _finite(divisor, "a cost's divisor"), self.space)

    def __neg__(self) -> Cost:
        return Cost(self.keys, -self.weights, self.space)

    def __sub__(self, other: Cost) -> Cost:
        return self + -other

    def __le__(self, bound: Cost | float) -> Limit:
        if isinstance(bound, Cost):
            return Limit(self - bound, 0.0)
        return Limit(self, _finite(bound, "a limit"))

    def __ge__(self, bound: Cost | float) -> Limit:
        return -self <= -bound

    def __repr__(self) -> str:
        return f"Cost({len(self.keys):,} terms)"


@dataclass(frozen=True, eq=False)
class Limit:
    """The requirement ``cost <= bound``."""

    cost: Cost
    bound: float
    name: str = ""

    def named(self, name: str) -> Limit:
        """Return the same limit under `name`, by which its price is reported."""
        return Limit(self.cost, self.bound, name)

    def __bool__(self) -> bool:
        raise InputError("a limit is neither true nor false; write `a <= cost <= b` as two limits")


def _finite(number: object, what: str) -> float:
    if not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {number!r}")
    return float(number)
