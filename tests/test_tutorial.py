"""The tutorial ends in C that compiles, and holds its setpoint under a load and losses."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.test_docs import BLOCK, ROOT, run_console


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_code_holds_the_setpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    for _, file, block in blocks:
        if file:
            Path(file).write_text(block, encoding="utf-8")
    last = {language: block for language, _, block in blocks}
    run_console(last["console"])
    run = subprocess.run(["sh", "-c", last["sh"]], capture_output=True, text=True, timeout=60, check=True)
    assert (run.stdout, run.stderr) == (last["text"], "")

    seen = {
        row[0]: row[1:]
        for row in (list(map(float, re.findall(r"[\d.]+", line))) for line in run.stdout.splitlines())
    }
    # The plant's gain is 2, so the setpoint of 1.5 takes an input of 0.75, less the load.
    assert seen[30][:2] == pytest.approx([1.5, 0.75], abs=1e-3)
    assert seen[60][:2] == pytest.approx([1.5, 0.75 + 0.5], abs=1e-3)
    assert seen[60][2] - seen[30][2] > 0.2 * 30 / 0.37  # a fifth of the samples since the load
