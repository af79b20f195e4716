"""A damaged cache is compiled again, and serves the next run."""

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
