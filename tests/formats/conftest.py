"""Fixtures for writing small input files."""

import warnings

import pytest

from cmdp_lp.errors import InputWarning


@pytest.fixture(autouse=True)
def _no_unexpected_input_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a scratch file, exactly as given, and return its path."""

    def write(content, name="links.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Save rows as sheets of a workbook, and return its path. `edit` may change the book first."""
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook
