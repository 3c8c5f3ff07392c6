"""Being told to stop: Ctrl-C, SIGTERM and SIGHUP all mean the same."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def on_stop(action: Callable[[], object]) -> Iterator[None]:
    """A hang-up that is ignored, as under nohup, stays so. Only the main thread gets signals."""

    def handler(number: int, frame: Any) -> None:
        action()

    ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, handler) for n in STOPS[: 3 - ignored] if main}
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before)


def interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def deferred_stop() -> Iterator[Callable[[], bool]]:
    """Yields a test of whether a stop was asked for, so that work can be saved first."""
    asked: list[None] = []
    with on_stop(lambda: asked.append(None)):
        yield lambda: bool(asked)
