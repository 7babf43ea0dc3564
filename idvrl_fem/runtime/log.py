"""Notes and warnings go to the job that caused them, whatever the caller has done to logging."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Listener = Callable[[int, str], None]  # It takes the level and the text.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _deaf(level: int, text: str) -> None:
    pass


def unheard() -> AbstractContextManager[None]:
    """For a plant much like one of which all has been said."""
    return listening(_deaf)


class Log:
    """Outside a job it is a plain logger. Within one, only if the caller gave it a handler."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)

    def log(self, level: int, text: str, *values: object) -> None:
        if listener := _listener.get():
            listener(level, text % values if values else text)
        if not listener or (listener is not _deaf and logging.getLogger("idvrl_fem").handlers):
            self._logger.log(level, text, *values)

    def info(self, text: str, *values: object) -> None:
        self.log(logging.INFO, text, *values)

    def warning(self, text: str, *values: object) -> None:
        self.log(logging.WARNING, text, *values)


@contextmanager
def muted(*names: str) -> Iterator[None]:
    """Other libraries' loggers, for a while. Their settings stay as they are."""

    def is_serious(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    for name in names:
        logging.getLogger(name).addFilter(is_serious)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(is_serious)
