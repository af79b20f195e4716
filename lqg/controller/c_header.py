"""A controller as one C99 header."""

import re
import textwrap
from importlib import resources

import jinja2
import numpy as np

from lqg.controller.law import Law
from lqg.errors import InputError
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, square_root

#: Constants and units within this leave float some orders of magnitude for the signals.
_FLOAT_RANGE = 1e30


def to_c_header(law: Law, prefix: str | None, stem: str) -> str:
    """Return the header, with only the code that this law needs."""
    if prefix is None:
        prefix = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(
            f"prefix: must be an ASCII letter and then letters, digits or underscores, but is {prefix!r}"
        )
    tables = _tables(law)
    if not all(np.isfinite(table).all() for table in tables.values()):
        raise InputError("the controller's matrices overflow when they are scaled; choose other units")
    sizes = [np.abs(table).max() for table in tables.values()]
    sizes += [1 / table.min() for name, table in tables.items() if name.endswith("_unit")]
    source = resources.files(__package__).joinpath("controller.h.jinja").read_text("utf-8")
    template = jinja2.Template(
        source, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    text = template.render(
        law=law,
        kalman=law.filter == "time-varying",
        partial="filter_gain" not in tables,
        fits_float=max(sizes) < _FLOAT_RANGE,
        tables={name: _initialiser(table) for name, table in tables.items()},
    )
    # The template is C in its own right, with ctl as its prefix.
    return re.sub(r"\b(ctl|CTL)_", lambda found: f"{prefix if found[1] == 'ctl' else prefix.upper()}_", text)


@np.errstate(all="ignore")
def _tables(law: Law) -> dict[str, Array]:
    """Return the constants, in units that are powers of two and make each signal about 1."""
    known, units = law.matrices, law.units()
    x, u, y = (np.exp2(np.log2(sizes).round()) for sizes in (units.state, units.input, units.output))
    z = np.concatenate([x, np.tile(u, law.history + 1)])
    tables = {
        "state_unit": x,
        "input_unit": u,
        "output_unit": y,
        "predictor": rescaled(law.predictor, 1 / x, 1 / z),
        "sensor": rescaled(law.sensor, 1 / y, 1 / z),
        "gain": rescaled(known["gain"], 1 / u, 1 / z[: -law.inputs]),
    }
    if law.held_outputs:
        tables["setpoint_gain"] = rescaled(known["setpoint_gain"], 1 / u, 1 / y[list(law.held_outputs)])
        tables["setpoint_unit"] = y[list(law.held_outputs)]
    if law.filter == "time-varying":
        transition, noise = law.over_period
        return tables | {
            "period_transition": rescaled(transition, 1 / x, 1 / x),
            "process_root": _root(noise, x),
            "measurement_root": _root(known["measurement_noise"], y),
            "initial_root": _root(known["initial_covariance"], x),
        }
    gain = rescaled(known["filter_gain"], 1 / x, 1 / y)
    if "innovation_covariance" not in known:
        return tables | {"filter_gain": gain}
    root = _root(known["innovation_covariance"], y)
    return tables | {"joint_root": np.hstack([root, root @ gain.T])}


def _root(covariance: Array, units: Array) -> Array:
    return np.linalg.qr(square_root(covariance) / units).R


def _initialiser(table: Array) -> str:
    """Return what follows an array's name in its definition."""
    rows = ["{" + ", ".join(repr(float(value) + 0.0) for value in row) + "}" for row in np.atleast_2d(table)]
    lines = [textwrap.fill(row, 100, initial_indent=" " * 4, subsequent_indent=" " * 5) for row in rows]
    body = lines[0].lstrip() if table.ndim == 1 else "{\n" + ",\n".join(lines) + "\n}"
    return "".join(f"[{size}]" for size in table.shape) + f" = {body}"
