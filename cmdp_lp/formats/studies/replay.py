"""A replay, as it is stored with its design."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Annotated, Any

from pydantic import Field

from cmdp_lp.formats.studies.schema import Amount, Count, Name, Section, validated
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.forwarding.base.policy import ROUNDING
from cmdp_lp.forwarding.checks.replay import Culprit, Replay, Window

_Share = Annotated[float, Field(ge=-ROUNDING, le=1 + ROUNDING)]


class _Window(Section):
    start: Annotated[datetime, Field(strict=False)]
    miss_probability: _Share
    energy: Amount
    by_phase: list[_Share] | None


class _Culprit(Section):
    src: Name
    dst: Name
    share: _Share


class _Replay(Section):
    reliability: _Share
    miss_probability: _Share
    energy: Amount
    windows: Annotated[list[Any], Field(min_length=1)]
    phases: list[Count] | None
    channel: Count | None
    window: Amount | None
    culprits: list[Any]
    carried_over: _Share


def replay_to_dict(replay: Replay) -> dict[str, Any]:
    """Return a replay as plain JSON values."""
    return vars(replay) | {
        "windows": [one._asdict() | {"start": one.start.isoformat()} for one in replay.windows],
        "culprits": [
            {"src": node_key(src), "dst": node_key(dst), "share": share}
            for src, dst, share in replay.culprits
        ],
    }


def replay_from_dict(data: Any, place: str) -> Replay:
    """Return the replay in a document from `replay_to_dict`. `place` starts any message."""
    values = tupled(validated(_Replay, data, place))
    for key, model, kind in (("windows", _Window, Window), ("culprits", _Culprit, Culprit)):
        entries = (validated(model, one, f"{place}, {key}[{at}]") for at, one in enumerate(values[key]))
        values[key] = tuple(kind(**tupled(one)) for one in entries)
    return Replay(**values)


def tupled(fields: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return named values with their lists as tuples, which is how frozen results hold them."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in dict(fields).items()}
