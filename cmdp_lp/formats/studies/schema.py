"""Checking one table of a study against its model, and wording what is wrong with it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

import lqg
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import require_decoded, shown
from cmdp_lp.forwarding.base.network import Network, node_key
from cmdp_lp.forwarding.base.policy import ROUNDING


class Section(BaseModel):
    """A table whose keys are fixed. Nothing is converted: `true` is not 1, and "1" is not a number."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)


def _name(value: Any) -> str:
    # As a number, 1.10 would lose its last digit and name another node.
    if type(value) in (str, int) or (type(value) is float and value.is_integer()):
        return node_key(value)
    raise ValueError("must be a node's name in quotes")


Name = Annotated[Any, BeforeValidator(_name)]
Amount = Annotated[float, Field(ge=0)]
Seconds = Annotated[float, Field(gt=0)]
Probability = Annotated[float, Field(ge=-ROUNDING, le=1 + ROUNDING)]
Count = Annotated[int, Field(ge=0, lt=2**31)]

S = TypeVar("S", bound=Section)
_WORDING = {
    "a valid dictionary": "a table",
    "a valid string": "text in quotes",
    "a valid number": "a number",
    "a valid integer": "a whole number",
    "a valid boolean": "true or false",
    "a valid list": "a list",
    "Input should": "must",
    "List should": "must",
    "String should": "must",
    " after validation": "",
    "Value error, ": "",
}


class StoredChecks(Section):
    """A `Checks`, as a saved design has it."""

    quantity: str
    lp: float | None
    dp: float
    dp_method: str
    difference: float | None
    gap: float
    summary: str


def keys_of(model: type[Section]) -> list[str]:
    """Return the keys that a table may have."""
    return [field.alias or name for name, field in model.model_fields.items()]


def validated(model: type[S], data: Any, place: str, elsewhere: Mapping[str, str] | None = None) -> S:
    """Return `data` as a `model`, or raise `InputError` for the first thing wrong with it.

    `elsewhere` maps the keys of other tables to those tables, for a key that was put in the wrong one.
    """
    known = keys_of(model)
    if not isinstance(data, dict):
        raise InputError(
            f"{place}: expected a table with keys such as {', '.join(known[:3])}, not {shown(data)}"
        )
    # A mistyped key is also a missing one, and the first says more.
    for key in data:
        if key not in known:
            require_decoded(str(key), place)
            home = (elsewhere or {}).get(key)
            advice = f"; it belongs in {home}" if home else suggestion(key, known)
            raise InputError(
                f"{place}: unknown key {shown(key)}{advice or '; the keys are ' + ', '.join(known)}"
            )
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # Of the branches of a union, the one that got deepest is the one that was meant.
        errors = failure.errors()
        first = [error for error in errors if error["loc"][:1] == errors[0]["loc"][:1]]
        error = max(first, key=lambda error: len(error["loc"]))
    key = str(error["loc"][0]) if error["loc"] else ""
    if error["type"] == "missing":
        raise InputError(f"{place}: the key {key!r} is missing")
    if isinstance(error["input"], str):
        require_decoded(error["input"], f"{place} {key}")
    message = error["msg"]
    for theirs, ours in _WORDING.items():
        message = message.replace(theirs, ours)
    entry = "" if error["input"] is data.get(key) else "each entry "
    raise InputError(f"{place} {key}: {entry}{message}, but is {shown(error['input'])}")


def node_in(network: Network | None, name: str, place: str) -> str:
    """Return the network's own spelling of a name. It is an error if there is no such node."""
    tidied = node_key(cells.tidy(require_decoded(name, place)))
    if network is None:
        return tidied
    spelled = name if tidied != name and name in network.nodes else tidied
    network.index(spelled, place)
    return spelled


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any input error, ours or `lqg`'s, with the place in the file."""
    try:
        yield
    except (InputError, lqg.InputError) as error:
        raise InputError(str(error) if str(error).startswith(place) else f"{place}: {error}") from None
