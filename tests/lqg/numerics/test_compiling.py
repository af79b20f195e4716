"""A damaged cache is compiled again, and serves the next run."""

import subprocess
import sys

import numba
import pytest

from lqg.numerics.compiling import kernel


def triple(x):
    return 3 * x


def flip(data):
    middle = len(data) // 3
    return data[:middle] + bytes([data[middle] ^ 4]) + data[middle + 1 :]


def hits(value=2):
    compiled = kernel(triple)
    assert compiled(value) == 3 * value
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:-50], lambda data: bytes(len(data)), flip]
)
def test_damage_heals(tmp_path, suffix, damage):
    assert hits() == 0
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [hits(), hits()] == [0, 1]


def test_code_for_other_types_is_not_run(tmp_path):
    assert [hits(2), hits(0.5)] == [0, 0]
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert [hits(0.5), hits(0.5), hits(2)] == [0, 1, 1]


def test_a_change_in_a_called_kernel_is_not_hidden_by_the_cache(tmp_path):
    head = "from lqg.numerics.compiling import kernel\n"
    (tmp_path / "caller.py").write_text(head + "from callee import g\n@kernel\ndef f():\n    return g()\n")
    for value in (1, 22):
        (tmp_path / "callee.py").write_text(head + f"@kernel\ndef g():\n    return {value}\n")
        code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from caller import f; print(f())"
        assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"{value}\n"
