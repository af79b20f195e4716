"""What MkDocs adds to the pages: the README as the home page, the API reference, and MathML."""

import html
import importlib
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PACKAGES = ("cmdp_lp", "cmdp_lp.mdp", "cmdp_lp.report", "cmdp_lp.bench", "cmdp_lp.examples", "lqg")
_FROM_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "LICENSE.txt",
}
_FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
_log = logging.getLogger("mkdocs.hooks")


def on_config(config: Any) -> None:
    (section,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    section += [{package: f"api/{package}.md"} for package in PACKAGES]


def on_files(files: Any, config: Any) -> None:
    for name, page in _FROM_ROOT.items():
        text = re.sub(r"(?<=\]\()[^)#]+", _moved, (ROOT / name).read_text("utf-8"))
        files.append(File.generated(config, page, content=text))
    for package in PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=_reference(package)))


def _moved(target: re.Match[str]) -> str:
    return _FROM_ROOT.get(target[0], target[0].removeprefix("docs/"))


def _reference(package: str) -> str:
    module = importlib.import_module(package)
    entries = []
    for name in sorted(module.__all__, key=str.lower):
        # A class's signature or docstring tells of its fields, but a named tuple has no signature.
        value = getattr(module, name)
        bare = not isinstance(value, type) or issubclass(value, tuple)
        entries.append(f"::: {package}.{name}\n    options: {{show_if_no_docstring: {bare}}}")
    return "\n\n".join([f"# `{package}`", module.__doc__ or "", *entries])


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Show the name of a block that the reader is to save."""
    return re.sub(r"^```(\w+) file=(\S+)$", r'```\1 title="\2"', markdown, flags=re.MULTILINE)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Turn formulas into MathML, which browsers draw with no script and no download."""

    def drawn(formula: re.Match[str]) -> str:
        opening, tag, latex, closing = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):  # the converter passes these through
            _log.warning("%s: unknown in a formula: %s", page.file.src_uri, ", ".join(unknown))
        if mathml.count("<mtr") < len(re.findall(r"\\\\|\\begin", latex)):
            _log.warning("%s: a formula lost a row; does its last cell hold nothing?", page.file.src_uri)
        return opening + mathml + closing

    return _FORMULA.sub(drawn, content)
