"""Where long work runs: here, in a pool of processes, or on a Dask cluster."""

import contextlib
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Annotated

from typer import Option

from cmdp_lp.cli import terminal
from cmdp_lp.errors import InputError

Workers = contextlib.AbstractContextManager[Executor | None]


@contextlib.contextmanager
def open_workers(
    workers: Annotated[
        int | None, Option(min=1, max=1024, help="Use this many processes.", rich_help_panel="Workers")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.", rich_help_panel="Workers")
    ] = None,
) -> Iterator[Executor | None]:
    """Yield the executor that was asked for, or None to work in this process."""
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install cmdp-lp with the extra [dask]") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: no Dask scheduler answers at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif workers is not None and workers > 1:
        with _processes(workers) as pool:
            yield pool
    else:
        yield None


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    # A forked child would inherit HiGHS's thread pool without its threads, and hang.
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _leave_quietly) as pool:
        with terminal.on_interrupt(signal.SIG_IGN):  # inherited, so that Ctrl-C is this process's affair
            for _ in range(count):
                pool.submit(int)
        try:
            yield pool
        except KeyboardInterrupt:
            for child in multiprocessing.active_children():
                child.terminate()
            raise


def _leave_quietly() -> None:
    """Let a worker that is told to stop clean up after itself, with no traceback."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
