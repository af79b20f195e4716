"""The studies that ship with cmdp-lp, and the template for a new one."""

from pathlib import Path

from cmdp_lp.errors import InputError, suggestion

__all__ = ["names", "path", "template"]

_FOLDER = Path(__file__).parent
_ONE_LOOP = ("six-hop", "pendulum", "reactor")
_NAMES = (*_ONE_LOOP, "three-loops")


def names(*, several: bool = False) -> tuple[str, ...]:
    """Return the names of the studies of one loop, simplest first; with `several`, the others too."""
    return _NAMES if several else _ONE_LOOP


def path(name: str) -> Path:
    """Return the study file of an example. Any link table that it needs lies beside it.

    Raises
    ------
    InputError
        If there is no such example.
    """
    if name not in _NAMES:
        raise InputError(f"the examples are {', '.join(_NAMES)}, not {name!r}{suggestion(name, _NAMES)}")
    return _FOLDER / f"{name}.toml"


def template() -> str:
    """Return a commented study to start from. It is valid as it stands and needs no other file."""
    return (_FOLDER / "template.toml").read_text(encoding="utf-8")
