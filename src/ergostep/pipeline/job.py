"""How a job fails: with its message in its log, where the command that started it looks."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ergostep.errors import RunError, StudyError
from ergostep.files import cannot_write

BAD_INPUT = "bad input: "


@contextmanager
def logged(log: str) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        _fail(log, f"{BAD_INPUT}{error}")
    except RunError as error:
        _fail(log, str(error))
    except OSError as error:
        _fail(log, str(cannot_write(Path(error.filename or log), error)))
    except KeyboardInterrupt:
        raise SystemExit(1) from None
    except Exception:
        _fail(log, f"this is a fault in ergostep; please report it.\n{traceback.format_exc()}")


def _fail(log: str, message: str) -> None:
    try:
        Path(log).write_text(f"{message}\n", encoding="utf-8")
    except OSError:
        print(f"error: {message}", file=sys.stderr)
    raise SystemExit(1)
