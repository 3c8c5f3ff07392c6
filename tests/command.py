"""Running the command as a user does."""

import subprocess
import sys
import time
from pathlib import Path

from ergostep.storage.tables import read_table
from ergostep.study.document import as_yaml

ROOT = Path(__file__).parents[1]
ERGOSTEP = [sys.executable, "-m", "ergostep"]


def write(path, settings):
    path.write_text(as_yaml(settings), encoding="utf-8")
    return path


def run(*command, status=0, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def ergostep(*arguments, **options):
    return run(*ERGOSTEP, *arguments, **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


def results(folder):
    names = ("reference", "exact", "expansion", "averages", "extrapolation")
    return {name: read_table(folder, name).to_pylist() for name in names}


def modified(folder, pattern):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}
