"""The folder that `cmdp-lp design --out` fills."""

import shutil
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

from cmdp_lp import report
from cmdp_lp.codesign.design import Design
from cmdp_lp.codesign.sweep import Candidate
from cmdp_lp.errors import InputError
from cmdp_lp.formats.design import write_design
from cmdp_lp.formats.output import to_csv, to_json, write_text
from cmdp_lp.formats.policy import write_policy

_POLICIES = ("policy.json", "policy.csv", "policy.h")
_FILES = ("design.json", "candidates.csv", *_POLICIES, "controller.json", "report.html")


def write_results(design: Design, folder: str | Path) -> list[Path]:
    """Write a design, its report and what there is to deploy, and return the files.

    No earlier result is touched until every new file is complete. If the design has no winner, an
    earlier run's policy and controller are removed, so that they cannot pass for this one's.

    Raises
    ------
    InputError
        If the folder cannot be written, or a format cannot hold a node's name.
    """
    folder, page = Path(folder), report.html(design)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target in (folder / name for name in _FILES):
            if target.exists() and not target.is_file():
                raise InputError(f"{target}: this is in the way of a file; move it, or choose another folder")
        with TemporaryDirectory(prefix=".draft-", dir=folder) as drafts:
            try:
                names = _draft(design, page, Path(drafts))
            except InputError as error:
                raise InputError(str(error).replace(drafts, str(folder))) from None
            try:
                _publish(names, Path(drafts), folder)
            except KeyboardInterrupt:
                # To stop between two renames would leave the files of two runs side by side.
                _publish(names, Path(drafts), folder)
                raise
    except OSError as error:
        reason = "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: cannot write the results: {reason}") from None
    return [folder / name for name in names]


def _draft(design: Design, page: str, drafts: Path) -> list[str]:
    write_design(design, drafts / "design.json")
    write_text(drafts / "candidates.csv", _candidates(design))
    write_text(drafts / "report.html", page)
    if design.policy is not None and design.controller is not None:
        for name in _POLICIES:
            write_policy(design.policy, drafts / name)
        write_text(drafts / "controller.json", to_json(design.controller.to_dict()))
    return [name for name in _FILES if (drafts / name).exists()]


def _publish(names: list[str], drafts: Path, folder: Path) -> None:
    """Move the drafts into place. If interrupted, it can be called again."""
    for name in _FILES:
        draft, target = drafts / name, folder / name
        if name not in names:
            target.unlink(missing_ok=True)
        elif draft.exists():
            if target.exists():
                shutil.copymode(target, draft)
            shutil.move(draft, target.resolve())


def _candidates(design: Design) -> str:
    plain = [field.name for field in fields(Candidate) if field.name != "expected_cost"]
    ranks = {id(one): "tie" for one in design.ties} | {id(design.best): "best"}
    rows = (
        [*(getattr(one, name) for name in plain), *(one.expected_cost or (None, None)), ranks.get(id(one))]
        for one in design.candidates
    )
    return to_csv([*plain, "expected_cost_lower", "expected_cost_upper", "rank"], rows)
