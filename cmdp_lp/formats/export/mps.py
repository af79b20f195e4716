"""The occupation-measure LP as a free-format MPS file, for any LP solver.

HiGHS's own writer is not used, because it rounds the numbers and has no place for the nodes' names.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cmdp_lp.formats.base.output import write_text
from cmdp_lp.formats.base.text import FilePath, warn
from cmdp_lp.forwarding.base.validation import check_type
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.lp import program as lp

# Some readers take a line in pieces of 255 characters, and would read the second piece as data.
_LONGEST_NAME = 200
# An objective whose weights are of such a size keeps its unit, so that a solver prints the optimum itself.
_PLAIN_UNITS = 1e-3, 1e9


def write_mps(problem: ForwardingProblem, path: FilePath) -> None:
    """Write the problem's LP, with all its constraints and its objective, in free MPS format.

    The LP minimises the miss probability, or the problem's other objective. The variable ``send7_t3``
    is the probability of an attempt on ``network.links[7]`` in slot 3, and ``hold2_t3`` that of holding
    the packet at ``network.nodes[2]``. With hopping, ``_p5`` follows for a packet born at phase 5.
    Nodes and constraints are named only in comments.

    Solvers' tolerances are absolute, so each limit is divided by a power of ten that a comment gives.
    So is an objective whose weights are under 0.001 or over 1e9, with a warning.

    Raises
    ------
    InputError
        If the LP is too large, or the file cannot be written.
    """
    check_problem(problem)
    units = 10.0 ** np.floor(np.log10(lp.units(formulation_of(problem).cmdp)))
    unit = 1.0 if _PLAIN_UNITS[0] <= units[0] <= _PLAIN_UNITS[1] else float(units[0])
    write_text(path, "".join(f"{line}\n" for line in _lines(problem, units, unit)))
    if unit != 1:
        warn(
            f"{path}: the objective is in units of {unit:g}, to suit solvers; multiply their optimum by that"
        )


def check_problem(problem: object) -> None:
    """Refuse to export anything but a forwarding problem."""
    check_type(problem, ForwardingProblem, "problem")


def legend(problem: ForwardingProblem) -> Iterator[str]:
    """Say what the numbers in an exported model stand for, in lines that are safe in a comment."""
    actions = formulation_of(problem).actions
    network = actions.network
    yield f"Forwarding from node {actions.source} to node {actions.sink} in {problem.deadline} slots."
    for number, node in enumerate(network.nodes):
        yield f"node {number} is {_quoted(node)}"
    for link in actions.link[actions.link >= 0]:
        yield f"send{link} is from node {network.src[link]} to node {network.dst[link]}"
    for number, limit in enumerate(formulation_of(problem).cmdp.limits):
        yield f"limit{number} is {_quoted(limit.name)}"


def action_names(actions: Actions) -> list[str]:
    """Name each state-action pair by the position of its link or, if it holds, of its node."""
    pairs = zip(actions.link.tolist(), actions.mdp.moves.state.tolist(), strict=True)
    return [f"send{link}" if link >= 0 else f"hold{node}" for link, node in pairs]


def _quoted(name: object) -> str:
    text = json.dumps(str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}..."


def _lines(problem: ForwardingProblem, units: Floats, objective_unit: float) -> Iterator[str]:
    cmdp = formulation_of(problem).cmdp
    mdp, worst_case = cmdp.mdp, cmdp.goals > 1
    # Hopeless states stay in, so that the file is still right after its reader adds a row.
    layout = cmdp.replies.layout(hopeless=True)
    goals = [f"goal{number}" for number in range(cmdp.goals)] if worst_case else []
    limits = [f"limit{number}" for number in range(len(cmdp.limits))]
    whens = map(formulation_of(problem).actions.moment, range(mdp.steps))
    moments = [f"t{slot}" if phase is None else f"t{slot}_p{phase}" for phase, slot in whens]
    flows = [f"flow{state % mdp.states}_{moments[state // mdp.states]}" for state in layout.states.tolist()]
    names = action_names(formulation_of(problem).actions)
    columns = [f"{names[entry % mdp.pairs]}_{moments[entry // mdp.pairs]}" for entry in layout.index.tolist()]

    yield from (f"* {line}" for line in legend(problem))
    rows = (goals or ["objective"]) + limits
    units = units if worst_case else np.concatenate([[objective_unit], units[1:]])
    stated = {"objective": objective_unit} | dict(zip(rows, units.tolist(), strict=True))
    yield from (f"* {row} is in units of {unit:g}" for row, unit in stated.items() if unit != 1)
    yield from ("NAME forwarding", "ROWS", " N objective")
    yield from (f" L {row}" for row in goals + limits)
    yield from (f" E {row}" for row in flows)
    yield "COLUMNS"
    costs = sparse.diags_array(1 / units) @ layout.rows(cmdp.matrix)
    yield from _entries(sparse.vstack([costs, layout.balance], format="csc"), rows + flows, columns)
    if worst_case:
        yield f" worst objective {units[0] / objective_unit:g}"
        yield from (f" worst {row} -1" for row in goals)
    yield "RHS"
    sides = np.concatenate([cmdp.bounds / units[cmdp.goals :], layout.supply]).tolist()
    yield from (f" rhs {row} {side!r}" for row, side in zip(limits + flows, sides, strict=True) if side)
    if worst_case:
        yield from ("BOUNDS", " FR bounds worst")
    yield "ENDATA"


def _entries(matrix: Any, rows: list[str], columns: list[str]) -> Iterator[str]:
    matrix.eliminate_zeros()
    matrix.sort_indices()
    indices, values = matrix.indices.tolist(), matrix.data.tolist()
    for column, (start, stop) in zip(columns, pairwise(matrix.indptr.tolist()), strict=True):
        for at in range(start, stop):
            yield f" {column} {rows[indices[at]]} {values[at]!r}"
