"""A process that loads the libraries once, and forks a child for each local job.

A new interpreter would take over a second to load them, in every job. This one is forked before
Snakemake has threads, and loads them while Snakemake starts. Each child holds one end of a socket
to the command, and stops when that closes, however the command came to its end.
"""

import gc
import os
import pickle
import runpy
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from ergostep.signals import STOPS

GRACE_SECONDS = 3.0
"""A job that is told to stop has this long to save its work."""


class Named(list[str]):
    """A job's inputs or outputs, by place and by name, as Snakemake gives them to a script."""


class Nursery:
    def __init__(self, folder: Path, preload: Sequence[str | Callable[[], object]]) -> None:
        """`preload` has modules and functions, which are loaded or called while no job waits."""
        self._line, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_STREAM)
        self._jobs: set[socket.socket] = set()
        self._sending, self._stopped = threading.Lock(), False
        sys.stdout.flush()
        sys.stderr.flush()
        if not (pid := os.fork()):
            try:
                self._line.close()
                os.chdir(folder)
                _serve(theirs, list(preload))
            finally:
                os._exit(0)
        self._pid = pid
        theirs.close()

    def run(self, script: str, job: object) -> bool:
        """Whether the script ended well. It finds `job` under the name `snakemake`."""
        ours, theirs = socket.socketpair()
        self._jobs.add(ours)
        try:
            with self._sending, theirs:
                if self._stopped:
                    return False
                socket.send_fds(self._line, [b"j"], [theirs.fileno()])
            ours.sendall(pickle.dumps((script, job)))
            return ours.recv(1) == b"0"
        except OSError:
            return False
        finally:
            self._jobs.discard(ours)
            ours.close()

    def stop(self) -> None:
        """Tell all jobs to stop, and start no more."""
        self._stopped = True
        for job in list(self._jobs):
            with suppress(OSError):
                job.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self.stop()
        deadline = time.monotonic() + GRACE_SECONDS + 1
        while self._jobs and time.monotonic() < deadline:
            time.sleep(0.02)
        self._line.close()
        os.kill(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)


def _serve(line: socket.socket, preload: list[str | Callable[[], object]]) -> None:
    hang_up = signal.getsignal(signal.SIGHUP)
    for number in STOPS:
        signal.signal(number, signal.SIG_IGN)
    gc.disable()
    while True:
        if preload and not select.select([line], [], [], 0)[0]:
            # Whatever fails here fails again in the job that needs it, which has a log.
            with suppress(Exception):
                import_module(first) if isinstance(first := preload.pop(0), str) else first()
            continue
        _, handles, _, _ = socket.recv_fds(line, 1, 1)
        if not handles:
            return
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        gc.freeze()
        if not os.fork():
            line.close()
            for number in STOPS:
                ignored = number == signal.SIGHUP and hang_up == signal.SIG_IGN
                signal.signal(number, signal.SIG_IGN if ignored else signal.SIG_DFL)
            _work(socket.socket(fileno=handles[0]))
        os.close(handles[0])


def _work(command: socket.socket) -> NoReturn:
    def watch() -> None:
        with suppress(OSError):
            command.recv(1)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os._exit(1)

    try:
        gc.enable()
        command.set_inheritable(False)
        script, job = pickle.load(command.makefile("rb"))
        threading.Thread(target=watch, daemon=True).start()
        runpy.run_path(script, {"snakemake": job}, "__main__")
        command.sendall(b"0")
    finally:
        with suppress(Exception):
            sys.stdout.flush()
        os._exit(0)


def named(files: Any) -> Named:
    found = Named(map(str, files))
    for name, value in files.items():
        setattr(found, name, str(value) if isinstance(value, str) else list(map(str, value)))
    return found
