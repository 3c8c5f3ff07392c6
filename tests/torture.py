"""`make torture`: stop a study at random moments, damage its files and fill its disk, then resume.

Each time that it ends, its tables must have the bits of an undisturbed run.
"""

import argparse
import os
import random
import resource
import shutil
import signal
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.command import ERGOSTEP, ergostep, results, write
from tests.models import cosine

SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL]
STUDY = cosine(steps=[0.2, 0.1], time=5e5, replicas=96, burn_in=None, couple=True)
RUN = ["run", "a.yaml", "--shard-seconds", "0.3"]
GONE_SECONDS = 6


def alive(session):
    found = []
    for process in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def start(folder, *arguments, **options):
    def as_from_a_terminal():
        for number in SIGNALS[:3]:
            signal.signal(number, signal.SIG_DFL)
        if size := options.get("disk"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    return subprocess.Popen(
        [*ERGOSTEP, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=as_from_a_terminal,
    )


def stop(process, number, *, group=False):
    """Returns what it said, and the seconds until it and all its jobs were gone."""
    began = time.monotonic()
    with suppress(ProcessLookupError):
        (os.killpg if group else os.kill)(process.pid, number)
    while (left := alive(process.pid)) and time.monotonic() < began + GONE_SECONDS:
        time.sleep(0.05)
    for each in left:
        each.kill()
    seconds, said = time.monotonic() - began, process.communicate()[0]
    assert not left, f"{number.name} left {len(left)} running:\n{said}"
    return said, seconds


def damage(folder, chance):
    files = sorted(
        path for path in folder.glob("work/**/*") if path.is_file() and path.stat().st_size
    )
    for path in chance.sample(files, min(len(files), 4)):
        raw = bytearray(path.read_bytes())
        raw[place := chance.randrange(len(raw))] ^= 1 << chance.randrange(8)
        path.write_bytes(raw if chance.random() < 0.5 else raw[:place])


def torture(root, expected, seconds, stops, seed):
    """Returns counts of what was done, and the longest that a stop took."""
    chance, folder, counts, slowest = random.Random(seed), root / str(seed), Counter(), 0.0
    waiting = chance.sample(SIGNALS * stops, 4 * stops)
    while waiting:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        write(folder / "a.yaml", STUDY)
        while waiting:
            disk = chance.randrange(2000, 900_000) if chance.random() < 0.15 else None
            process = start(folder, *RUN, disk=disk)
            with suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0.3, 0.7 * seconds))
            if process.poll() is None:
                said, took = stop(process, number := waiting.pop(), group=chance.random() < 0.5)
                counts[number.name], slowest = counts[number.name] + 1, max(slowest, took)
            elif "Report:" in (said := process.communicate()[0]):
                break
            else:
                assert disk, said
            assert "a fault in ergostep" not in said, said
            counts["full disks"] += bool(disk)
            if chance.random() < 0.3:
                damage(folder, chance)
                counts["rounds of damage"] += 1
        ergostep(*RUN, cwd=folder)
        assert results(folder / "results" / "a") == expected
        counts["identical results"] += 1
    return counts, slowest


def undisturbed(root):
    write(root / "a.yaml", STUDY)
    began = time.monotonic()
    ergostep(*RUN, cwd=root)
    return results(root / "results" / "a"), time.monotonic() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=200, help="for each signal")
    stops = parser.parse_args().stops
    with TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        expected, seconds = undisturbed(Path(name))
        # Two at once take twice as long, and the stops must reach every stage.
        each = partial(torture, Path(name), expected, 2 * seconds, (stops + 1) // 2)
        (first, a), (second, b) = pool.map(each, (1, 2))
    print(f"{dict(first + second)}. The slowest stop took {max(a, b):.1f} s.")


if __name__ == "__main__":
    main()
