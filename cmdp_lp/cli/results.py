"""The folder that `cmdp-lp design --out` fills."""

from dataclasses import fields
from pathlib import Path

from cmdp_lp import report
from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.design import Design
from cmdp_lp.formats.base.folder import Folder
from cmdp_lp.formats.base.output import to_csv, to_json, write_text
from cmdp_lp.formats.policies.policy import write_policy
from cmdp_lp.formats.studies.design import write_design

_POLICIES = ("policy.json", "policy.csv", "policy.h")
_FILES = ("design.json", "candidates.csv", *_POLICIES, "controller.json", "controller.h", "report.html")


def results_folder(path: str | Path) -> Folder:
    """Return the folder for a design's files, or raise `InputError` if they may not go there."""
    return Folder(path, _FILES)


def write_results(design: Design, folder: str | Path) -> list[Path]:
    """Write a design, its report and what there is to deploy, and return the files.

    No earlier result is touched until every new file is complete. If the design has no winner, an
    earlier run's policy and controller are removed, so that they cannot pass for this one's. A file
    that is not an earlier run's, as it wrote it, is kept under another name with a warning.

    Raises
    ------
    InputError
        If the folder cannot be written, or a format cannot hold a node's name.
    """
    place, page = results_folder(folder), report.html(design)
    with place.writing(superseding=_FILES) as drafts:
        names = _draft(design, page, drafts)
    return [place.path / name for name in names]


def _draft(design: Design, page: str, drafts: Path) -> list[str]:
    write_design(design, drafts / "design.json")
    write_text(drafts / "candidates.csv", _candidates(design))
    write_text(drafts / "report.html", page)
    if design.policy is not None and design.controller is not None:
        for name in _POLICIES:
            write_policy(design.policy, drafts / name)
        write_text(drafts / "controller.json", to_json(design.controller.to_dict()))
        design.controller.save(drafts / "controller.h")
    return [name for name in _FILES if (drafts / name).exists()]


def _candidates(design: Design) -> str:
    left_out = ["expected_cost", "by_phase", *([] if design.study.network.hopping else ["phase"])]
    plain = [field.name for field in fields(Candidate) if field.name not in left_out]
    ranks = {id(one): "tie" for one in design.ties} | {id(design.best): "best"}
    turns = max(len(one.by_phase or ()) for one in design.candidates)
    rows = (
        [
            *(getattr(one, name) for name in plain),
            *(one.expected_cost or (None, None)),
            ranks.get(id(one)),
            *(*(one.by_phase or ()), *[None] * turns)[:turns],
        ]
        for one in design.candidates
    )
    by_phase = [f"miss_sample_{turn}" for turn in range(turns)]
    return to_csv([*plain, "expected_cost_lower", "expected_cost_upper", "rank", *by_phase], rows)
