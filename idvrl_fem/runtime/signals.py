"""Stop on Ctrl-C and SIGTERM in good order. Only the main thread gets signals."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Any) -> Iterator[None]:
    can_handle = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if can_handle}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """So that child processes are ended and locks released. A handler of the caller's stays."""
    is_unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handling([signal.SIGTERM] * is_unhandled, signal.default_int_handler):
        yield


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Hold both back, and tell whether one has come. A second one acts at once."""
    requested = threading.Event()

    def request(number: int, frame: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    with _handling([signal.SIGINT, signal.SIGTERM], request):
        yield requested.is_set
