"""JSON and TOML documents, read strictly."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.text import FilePath, is_decoded, read_text, require_decoded, shown

_JSON_START = re.compile(r"""\s*(?:\{\s*["'}]|\[\s*[{\]])""")
_JSON_LIST = re.compile(r'\s*"([^"]*)"\s*:\s*\[')
_JSON_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_JSON_MARKS = np.array([byte in b'[]{},"' for byte in range(256)])
_TOML_STATEMENT = re.compile(r"""^[ \t]*(?:\[+[\w. ]+\]|[\w"'.-]+[ \t]*=)""", re.MULTILINE)
_STUDY_TABLE = re.compile(r"^\[(?:network|plant)\](?:\s|#.*\n)*\w+ *=", re.MULTILINE)
_TOML_LINE = re.compile(r"at line (\d+)")


def require_all_decoded(text: str, name: str) -> None:
    """Refuse a document with bytes of an unknown encoding, naming the first line that has some."""
    if not is_decoded(text):
        for number, line in enumerate(text.splitlines(), 1):
            require_decoded(line, f"{name}, line {number}")


def is_json(text: str, name: str) -> bool:
    """Whether a file is meant to be JSON, by its name or its start. A title such as "[draft]" is not."""
    return name.lower().removesuffix(".gz").endswith(".json") or bool(_JSON_START.match(text))


def refuse_study(text: str, name: str, wanted: str) -> None:
    """Refuse a study that was given in place of what is `wanted`."""
    if _STUDY_TABLE.search(text[:65536]):
        raise InputError(f"{name}: this is a study, not {wanted}")


def parse_json(text: str, name: str) -> Any:
    """Parse JSON. A repeated key is an error, since one of its values would be lost."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{name}: an object has the key {shown(key)} twice; keep one")
        return members

    require_all_decoded(text, name)
    try:
        return json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply, or has a number that is too long") from None


def long_lists(text: str, least: int) -> Iterator[tuple[str | None, int]]:
    """Find the lists of more than `least` entries in JSON, without parsing it.

    Each comes with its key in the outermost object, or with None if it is the whole document.
    """
    if text.count(",") < least:
        return
    is_list = bool(re.match(r"\s*\[", text))
    text = text.replace("\\\\", "__").replace('\\"', "__")
    depth = quoted = commas = 0
    member = text.find("{") + 1

    def found() -> Iterator[tuple[str | None, int]]:
        key = None if is_list else _JSON_LIST.match(text, member)
        if commas >= least and (is_list or key):
            yield key[1] if key else None, commas + 1

    # A list that begins and ends within one step is too short to matter.
    for start in range(0, len(text), least):
        codes = np.frombuffer(text[start : start + least].encode("ascii", "replace"), np.uint8)
        places = np.flatnonzero(_JSON_MARKS[codes])
        marks = codes[places]
        inside = np.logical_xor.accumulate(marks == ord('"')) ^ bool(quoted)
        quoted = int(inside[-1]) if len(inside) else quoted
        places, marks = places[~inside], marks[~inside]
        depths = depth + np.cumsum(_JSON_STEPS[marks], dtype=np.int32)
        depth = int(depths[-1]) if len(depths) else depth
        outer, inner = (places[(marks == ord(",")) & (depths == level - is_list)] for level in (1, 2))
        if len(outer):
            commas += int(inner.searchsorted(outer[0]))
            yield from found()
            member, commas, inner = start + int(outer[-1]) + 1, 0, inner[inner > outer[-1]]
        commas += len(inner)
    yield from found()


def read_toml(path: FilePath, wanted: str, encoding: str | None = None) -> dict[str, Any]:
    """Read a TOML file in any encoding and with any line ending. `wanted` says what it should hold."""
    text = re.sub(r"\r+\n?", "\n", read_text(path, encoding))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if _JSON_START.match(text) or not _TOML_STATEMENT.search(text):
            kind = "JSON, not TOML" if _JSON_START.match(text) else "not TOML"
            raise InputError(f"{path}: this is {kind}; expected {wanted}") from None
        found = _TOML_LINE.search(str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        place = f"{path}, line {found[1]}" if found else str(path)
        require_decoded(line, place)
        raise InputError(f"{place}: not valid TOML: {error}{_toml_advice(line)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the TOML is nested too deeply, or has a number that is too long") from None


def _toml_advice(line: str) -> str:
    """Name the fix for the slips that people make most."""
    for pattern, advice in (
        (r"[“”‘’„]", 'use straight quotes (")'),
        (r"[\xa0\u200b\u202f\u3000]", "retype the invisible or non-breaking spaces on this line"),
        (r'".*\\', "write a path with / or put it in single quotes"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*-?\d+,\d", "write decimals with a point"),
        (r"[=,\[\s]-?\.\d|\d\.[,\]\s]", "write digits on both sides of a point, as in 0.5"),
        (r"=\s*\[[^\]\"]*(;|\d\s+-?\d)", 'put a MATLAB matrix in quotes, as in "[0 1; -1 2]"'),
        (r"=\s*([\d.]+\s*[^\W\d]|[^\W\d])", 'put text and durations in quotes, as in "10 ms"'),
    ):
        if re.search(pattern, line[:500]):
            return f"; {advice}"
    return ""


def check_version(version: Any, newest: int, place: str) -> None:
    """Refuse a format version that this release does not know."""
    if type(version) is not int or version < 1:
        raise InputError(f"{place}: the version must be a whole number from 1 up, not {shown(version)}")
    if version > newest:
        raise InputError(
            f"{place}: this is version {version} of the format, but this cmdp-lp reads only up to "
            f"version {newest}; upgrade cmdp-lp"
        )


def check_versioned(data: Any, format_name: str, newest_version: int, place: str) -> dict[str, Any]:
    """Return `data` if it is one of our documents, in a version that this release reads."""
    found = data.get("format") if isinstance(data, dict) else None
    if found != format_name:
        what = 'has no "format"' if found is None else f"is a {shown(found)}"
        raise InputError(f'{place}: expected "format": "{format_name}", but the document {what}')
    check_version(data.get("version"), newest_version, place)
    return data


def read_versioned(path: FilePath, format_name: str, newest_version: int) -> dict[str, Any]:
    """Read one of our own JSON documents.

    Parameters
    ----------
    path
        The file, which may be gzipped.
    format_name
        What its "format" must be.
    newest_version
        The highest "version" that the caller understands.
    """
    return check_versioned(parse_json(read_text(path), str(path)), format_name, newest_version, str(path))
