"""Cleaning up even when the process is told to end, which skips every `finally`."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DUE: list[Callable[[], object]] = []


@contextmanager
def afterwards(clean: Callable[[], object]) -> Iterator[None]:
    """Call `clean` after the block, or before SIGTERM ends the process. It may be called twice.

    A program's own handler is left in charge. Python runs none inside a solver's native code, so a block
    that solves would be slow to end.
    """
    with _handling([one for one in _ENDINGS if signal.getsignal(one) is signal.SIG_DFL], _end):
        _DUE.append(clean)
        try:
            yield
        finally:
            try:
                clean()
            finally:
                _DUE.remove(clean)


@contextmanager
def undisturbed() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM wait until the block, which must be short, is done."""
    caught: list[int] = []
    try:
        with _handling([signal.SIGINT, *_ENDINGS], lambda number, _: caught.append(number)):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


def _end(number: int, _: object) -> None:
    with ExitStack() as last_first:  # which goes on after an error
        last_first.callback(signal.raise_signal, number)
        last_first.callback(signal.signal, number, signal.SIG_DFL)
        for clean in _DUE:
            last_first.callback(clean)


@contextmanager
def _handling(numbers: list[Any], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as restore:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:  # one that was set outside Python cannot be put back
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield
