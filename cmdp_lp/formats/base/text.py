"""Getting at a file's content: unpacking it, within the size limit, and decoding it."""

import codecs
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from cmdp_lp import limits
from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.base.inputs import will_read

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""(?:<\?xml[^>]*?encoding\s*=\s*["']|#[ \t]*(?:en)?coding[:=][ \t]*)([\w.-]+)""")
_UNDECODED = re.compile("[\ud800-\udfff]")
_CHUNK = 2**22
_NOTES: ContextVar[list[str]] = ContextVar("notes")


def option(name: str) -> str:
    """Name an option so that it is recognised in Python, in a study and on the command line."""
    return f"the option `{name}` (--{name.replace('_', '-')})"


def inapplicable(name: str, place: str, what: str) -> InputError:
    """Return the error for an option that is set, but means nothing for `what`."""
    return InputError(f"{place}: {option(name)} does not apply to {what}; leave it out")


def shown(value: object) -> str:
    """Quote a user's value for a message, cutting it short if it is long."""
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:66]}...{text[-1]}"


def warn(message: str) -> None:
    """Warn of input that was read as it stands, but looks wrong."""
    warnings.warn(message, InputWarning, stacklevel=2)


def note(message: str) -> None:
    """Record one fact about how the file is being read. A network keeps them as its `reading`."""
    _NOTES.get([]).append(message)


def noted() -> list[str]:
    """Return what `note` has been told inside the innermost `noting`."""
    return list(_NOTES.get([]))


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect what `note` is told."""
    token = _NOTES.set([])
    try:
        yield _NOTES.get()
    finally:
        _NOTES.reset(token)


def read_bytes(path: FilePath) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    will_read(path)
    try:
        with Path(path).open("rb") as file:
            limits.FILE_BYTES.check(os.fstat(file.fileno()).st_size, str(path))
            data = _drain(file, path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the file: {getattr(error, 'strerror', error)}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _drain(gzip.GzipFile(fileobj=io.BytesIO(data)), path)
    except EOFError:
        raise InputError(f"{path}: the gzip archive is truncated; copy or download it again") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{path}: the gzip archive is damaged ({error}); copy it again") from None


def _drain(file: io.BufferedIOBase, path: FilePath) -> bytes:
    """Read to the end in steps, since neither a pipe nor an archive tells its true size."""
    chunks, size = [], 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        limits.FILE_BYTES.check(size, str(path))
        chunks.append(chunk)
    return b"".join(chunks)


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name}: cannot be read as {kind} ({reason}); mend it or save it again") from None


def check_unpacked_size(data: bytes, name: str) -> None:
    """Refuse a zip archive that is too large unpacked. `zipfile` never reads past these sizes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.FILE_BYTES.check(sum(member.file_size for member in archive.infolist()), name)


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Return a file's text, as `decode` gives it."""
    return decode(read_bytes(path), str(path), encoding)


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else `encoding`, else the file's own declaration, else as UTF-8.

    A code page cannot be told from its bytes, but matters only if they end up in a name. So bytes
    that are not UTF-8 are kept as lone surrogates, and `require_decoded` refuses them where they count.
    """
    if encoding is None and (declared := _DECLARED.match(data)):
        encoding = declared[1].decode()
    try:
        for mark, marked in _MARKS:
            if data.startswith(mark):
                if encoding and not marked.startswith(codecs.lookup(encoding).name.removesuffix("-sig")):
                    raise InputError(
                        f"{name}: the file is marked as {marked}, not {encoding}; "
                        f"leave out {option('encoding')}"
                    )
                data, encoding = data[len(mark) :], marked
                break
        encoding = encoding or _unmarked_utf16(data)
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"{name}: the file is not valid {encoding} ({error}); "
            f"save it as UTF-8, or set {option('encoding')} to the right one"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{name}: unknown encoding {shown(encoding)}; try utf-8 or cp1252") from None
    # Old Windows tools end a file with Ctrl-Z, and joining files leaves marks at the start of lines.
    text = text.rstrip("\x1a").lstrip("\ufeff").replace("\n\ufeff", "\n")
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file; export it as CSV or another text format")
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty")
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with every ASCII character."""
    head = data[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def as_windows_text(text: str) -> str | None:
    """Return text that is not UTF-8 as Windows-1252, which Excel writes in the West, if it can be that."""
    # Western words seldom have three accents in a row, and Cyrillic, Greek or Korean ones nearly always.
    if is_decoded(text) or re.search("[\udcc0-\udcff][\udc80-\udcff]{2}", text):
        return None
    try:
        return text.encode("ascii", "surrogateescape").decode("cp1252")
    except UnicodeError:
        return None


def is_decoded(text: str) -> bool:
    """Whether the text is free of bytes whose encoding is unknown."""
    return text.isascii() or not _UNDECODED.search(text)


def require_decoded(text: str, place: str) -> str:
    """Return `text`, unless it has bytes whose encoding is unknown."""
    if is_decoded(text):
        return text
    readable = _UNDECODED.sub("?", text.strip())
    raise InputError(
        f"{place}: {shown(readable)} is not UTF-8, and its code page cannot be told; save the file as "
        f"UTF-8, or set {option('encoding')} to the code page, such as cp1252 for Western Europe, "
        "or start a table or study with the line '# encoding: cp1252'"
    )
