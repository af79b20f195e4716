"""Problems and solvers as they travel to a run's process, with the digests by which rows are reused."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from cmdp_lp.bench import solvers
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.inputs import will_read
from cmdp_lp.forwarding.problem import ForwardingProblem

Given = str | Callable[[Any], Any]
BuiltIn = Mapping[str, solvers.Solver]


class Entrant(NamedTuple):
    """A solver: its `name` in the table, its name or pickle for the run, and a `digest` of its code."""

    name: str
    solver: str | bytes
    digest: str


def entrants(given: Given | Sequence[Given] | Mapping[str, Given] | None, built_in: BuiltIn) -> list[Entrant]:
    """Check and name the solvers that were asked for."""
    if isinstance(given, Mapping):
        listed = [(str(name), solver) for name, solver in given.items()]
    else:
        chosen = [given] if isinstance(given, str) or callable(given) else given
        listed = list(_with_names(list(built_in) if chosen is None else chosen, built_in))
    if not listed:
        raise InputError("solvers: name at least one")
    named = dict(listed)
    for name, solver in listed:
        if named[name] != solver:
            raise InputError(f"solvers: two are called {name!r}; pass a dictionary from names to solvers")
    return [_entrant(name, solver, built_in) for name, solver in named.items()]


def _with_names(given: Sequence[Given], built_in: BuiltIn) -> Iterator[tuple[str, Given]]:
    for solver in given:
        if isinstance(solver, str):
            names = solvers.every_name(built_in) if solver == "all" else [solver]
            yield from zip(names, names, strict=True)
        else:
            yield getattr(solver, "__name__", type(solver).__name__), solver


def _entrant(name: str, solver: Given, built_in: BuiltIn) -> Entrant:
    if isinstance(solver, str):
        if ":" in solver:
            will_read(file := solvers.source_file(solver))
            return Entrant(name, solver, digest(solver, file.read_bytes()))
        solvers.named(solver, built_in)
        return Entrant(name, solver, digest(solver))
    if not callable(solver):
        raise InputError(f"solvers: expected a name or a function, not {solver!r}")
    # A function that can be imported is pickled by its name alone, which says nothing of its code.
    source = b""
    with suppress(TypeError, OSError):
        source = Path(inspect.getfile(inspect.unwrap(getattr(solver, "func", solver)))).read_bytes()
    packed = _pack(solver, f"solver {name!r}")
    return Entrant(name, packed, digest(packed, source))


def pack_problem(problem: solvers.Problem) -> bytes:
    """Pickle the problem's arguments, without anything that has been worked out from them."""
    arguments = {field.name: getattr(problem, field.name) for field in fields(problem) if field.init}
    if isinstance(problem, ForwardingProblem):
        arguments["network"] = replace(problem.network)
    return _pack(arguments, "the problem")


def digest(*parts: object) -> str:
    """Return a short hash of arrays, bytes and values with a stable `repr`."""
    whole = hashlib.sha256()
    for part in parts:
        data = part.tobytes() if isinstance(part, np.ndarray) else part
        whole.update(hashlib.sha256(data if isinstance(data, bytes) else repr(data).encode()).digest())
    return whole.hexdigest()[:32]


def _pack(value: object, what: str) -> bytes:
    # Plain pickle cannot send what was defined in a script or a notebook.
    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"{what} cannot be sent to another process: {error}") from None
