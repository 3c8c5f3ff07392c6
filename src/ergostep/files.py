"""Files: digests, writes that a crash never leaves half done, locks and encodings."""

import codecs
import fcntl
import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ergostep.errors import RunError


def digest(*parts: object) -> str:
    """A short name for whatever is made from `parts`."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` once it is whole and on disk."""
    path = Path(path)
    scratch = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: Path, error: OSError) -> RunError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return RunError(
        f"cannot write {path}: {reason}. Mend that and run the same command again; "
        "finished work is kept."
    )


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock that the system releases if the process dies.

    Raises BlockingIOError if another process holds it and `wait` is false.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise
        except OSError:
            # Some cluster file systems have no locks. Atomic writes still keep files whole.
            pass
        yield


_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(head: bytes) -> str:
    """The codec for a file that starts with `head`: UTF-8 unless the bytes show otherwise."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # Unmarked UTF-16 has a zero byte beside each ASCII character.
    if head[1:200:2].count(0) > len(head[:200]) / 4:
        return "utf-16-le"
    if head[0:200:2].count(0) > len(head[:200]) / 4:
        return "utf-16-be"
    return "utf-8-sig"
