"""The hardware and the versions on which a timing depends, and the memory that a process has taken."""

from __future__ import annotations

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import cmdp_lp

_PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "highspy", "clarabel", "scs", "osqp", "stormpy")
_COMMERCIAL = ("gurobipy", "mosek", "cplex", "xpress")


def hardware() -> str:
    """Describe this machine in a line."""
    processor = _field("/proc/cpuinfo", "model name") or platform.processor() or "unknown processor"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = _field("/proc/meminfo", "MemTotal")
    size = [f"{_bytes(memory) / 2**30:.0f} GiB"] if memory else []
    return ", ".join([processor, f"{cores} cores", *size, f"{platform.system()} {platform.machine()}"])


def versions(*others: str) -> str:
    """List the versions of Python and of the installed packages that do the work."""
    found = [f"Python {platform.python_version()}", f"cmdp-lp {cmdp_lp.__version__}"]
    for package in _PACKAGES + _COMMERCIAL + others:
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return ", ".join(found)


def peak_memory(pid: int) -> int | None:
    """Return the most bytes that a process has had resident, or None where that cannot be known.

    `getrusage` will not do: on Linux a child's peak starts from that of its parent.
    """
    if peak := _field(f"/proc/{pid}/status", "VmHWM"):
        return _bytes(peak)
    try:
        import psutil
    except ImportError:
        return None
    with suppress(psutil.Error):
        usage = psutil.Process(pid).memory_info()
        return int(getattr(usage, "peak_wset", usage.rss))
    return None


def _field(path: str, name: str) -> str | None:
    try:
        found = re.search(rf"^{name}\s*:\s*(.+)$", Path(path).read_text(errors="replace"), re.MULTILINE)
    except OSError:
        return None
    return found[1] if found else None


def _bytes(kibibytes: str) -> int:
    return int(kibibytes.split()[0]) * 1024
