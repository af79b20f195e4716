"""Results as small tables in Jupyter."""

from collections.abc import Mapping
from html import escape


def html_table(title: str, rows: Mapping[str, object]) -> str:
    """Return a table of names and values, without the rows that are None. All text stays text."""
    cells = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th><td style="text-align:left">'
        f"{escape(f'{value:.6g}' if isinstance(value, float) else str(value))}</td></tr>"
        for name, value in rows.items()
        if value is not None
    )
    # The classes keep a notebook from typesetting what stands between dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{cells}</table>'
