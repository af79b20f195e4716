"""Run independent tasks here or on an executor, with the same results either way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")
#: Called with what is being done, how many tasks of it are finished, and how many there are.
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Runner:
    """Where tasks run, and who hears of their progress."""

    executor: Executor | None = None
    progress: Progress | None = None

    def map(
        self, label: str, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> list[Result]:
        """Return ``function(*task)`` for each task, in order."""
        report = self.progress or (lambda *_: None)
        report(label, 0, len(tasks))
        if self.executor is None:
            results = []
            for task in tasks:
                results.append(function(*task))
                report(label, len(results), len(tasks))
            return results
        futures = [self.executor.submit(function, *task) for task in tasks]
        try:
            for finished, future in enumerate(as_completed(futures), 1):
                future.result()
                report(label, finished, len(tasks))
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return [future.result() for future in futures]
