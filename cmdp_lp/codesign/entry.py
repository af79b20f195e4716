"""`design` and `simulate`, for one loop or for several."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Literal, overload

import numpy as np

from cmdp_lp.codesign import closed_loop
from cmdp_lp.codesign.closed_loop import ClosedLoop
from cmdp_lp.codesign.design import Design
from cmdp_lp.codesign.design import design as design_alone
from cmdp_lp.codesign.several.closed_loops import ClosedLoops, simulate_together
from cmdp_lp.codesign.several.design import MultiDesign, design_together
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tasks import Progress
from cmdp_lp.errors import InputError


@overload
def design(
    study: Study,
    *,
    method: str = ...,
    solver: str | None = ...,
    run_lp: bool | None = ...,
    executor: Executor | None = ...,
    progress: Progress | None = ...,
    seed: int = ...,
    time_limit: float | None = ...,
) -> Design: ...
@overload
def design(
    study: MultiStudy,
    *,
    method: str = ...,
    solver: str | None = ...,
    run_lp: bool | None = ...,
    executor: Executor | None = ...,
    progress: Progress | None = ...,
    seed: int = ...,
    time_limit: float | None = ...,
) -> MultiDesign: ...
def design(
    study: Study | MultiStudy,
    *,
    method: str = "auto",
    solver: str | None = None,
    run_lp: bool | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> Design | MultiDesign:
    """Return the design that costs least: by a sweep for one loop, and with a schedule for several.

    Parameters
    ----------
    method, solver
        For one loop, how to solve each forwarding problem, as in `ForwardingProblem.solve`. Several loops
        take "auto", which searches, or "exact", which then solves the MILP and is for small cases.
    run_lp
        Whether to check the winner against the LP, as in `cross_check`.
    executor
        Where to run the slow parts. The result does not depend on it.
    progress
        Called with a label, the tasks finished, and their number.
    seed
        Of the search for several loops. The sweep for one draws nothing.
    time_limit
        For several loops, the seconds after which the search returns the best so far.

    Raises
    ------
    InfeasibleError
        If one loop's constraints cannot be met at any period and lag.
    SolverError
        If a solver fails, or two methods disagree.
    """
    if not isinstance(study, MultiStudy):
        if time_limit is not None:
            raise InputError("time limit: is for the search over several loops; one loop's sweep runs whole")
        return design_alone(
            study, method=method, solver=solver, run_lp=run_lp, executor=executor, progress=progress
        )
    if solver is not None:
        raise InputError("solver: several loops are always solved with HiGHS; leave it out")
    return design_together(
        study,
        method=method,
        seed=seed,
        time_limit=time_limit,
        run_lp=run_lp,
        executor=executor,
        progress=progress,
    )


@overload
def simulate(
    design: Design,
    *,
    periods: int = ...,
    rng: int | np.random.Generator | None = ...,
    filter: Literal["time-varying", "constant"] = ...,
    confidence: float = ...,
) -> ClosedLoop: ...
@overload
def simulate(
    design: MultiDesign,
    *,
    periods: int = ...,
    rng: int | np.random.Generator | None = ...,
    filter: Literal["time-varying", "constant"] = ...,
    confidence: float = ...,
) -> ClosedLoops: ...
def simulate(
    design: Design | MultiDesign,
    *,
    periods: int = 50_000,
    rng: int | np.random.Generator | None = None,
    filter: Literal["time-varying", "constant"] = "time-varying",
    confidence: float = 0.999,
) -> ClosedLoop | ClosedLoops:
    """Run a design's network, plants and controllers together, and compare with what was predicted.

    Several loops give `agrees`, the number of `collisions`, and in `loops` a `ClosedLoop` by name.

    Parameters
    ----------
    periods
        How many samples each loop takes and sends.
    filter
        The design's own Kalman filter, predicted by the true cost; or the constant gain, predicted by
        the upper bound.
    confidence
        Of each quantity's interval. With several loops, it holds for all of them at once.
    """
    if isinstance(design, MultiDesign):
        return simulate_together(design, periods, np.random.default_rng(rng), filter, confidence)
    return closed_loop.simulate(design, periods=periods, rng=rng, filter=filter, confidence=confidence)
