"""Figures as SVG to go inside a page."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmdp_lp.report import style

_SETTINGS = {
    "axes.labelcolor": style.INK,
    "font.size": 9,
    "svg.fonttype": "none",  # text stays text: it can be searched, and the browser finds the glyphs
    "text.color": style.INK,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def inline(draw: Callable[[Axes], object], title: str, width: float, height: float) -> Markup:
    """Return what `draw` draws as an <svg> element, whatever the user's Matplotlib settings are."""
    # With the title as salt, the same figure gives the same bytes, and two figures share no id.
    with (
        matplotlib.style.context(["default", _SETTINGS | {"svg.hashsalt": title}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure, text = Figure(figsize=(width, height), layout="constrained"), io.StringIO()
        draw(figure.add_subplot())
        figure.savefig(text, format="svg", dpi=170, metadata=_NO_METADATA)
    # Matplotlib numbers its groups afresh in each figure, and a page's ids must differ.
    element = re.sub(r'<g id="[^"]*"', "<g", text.getvalue().partition("<svg")[2])
    return Markup('<svg role="img" aria-label="{}"').format(title) + Markup(element)
