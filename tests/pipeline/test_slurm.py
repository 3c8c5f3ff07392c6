"""The Slurm profile with the real plugin, and stand-ins for Slurm's commands that misbehave."""

import os
import signal
import subprocess
import sys

import pytest

from tests.command import ERGOSTEP, ergostep, wait_for, write
from tests.models import cosine

pytestmark = pytest.mark.pipeline

# The n-th job has the n-th of FATES, or else the last. One that is COMPLETED really runs.
STAND_IN = """
import os, pathlib, subprocess, sys, time
here, name, words = pathlib.Path(__file__).parent, pathlib.Path(__file__).name, sys.argv[1:]
jobs = sorted(here.glob("job-*"))
if name == "sbatch" and any(word.startswith("--wrap=") for word in words):
    number = next(n for n in range(len(jobs), 999) if not os.system(f"mkdir {here}/job-{n} 2>&-"))
    fates = os.environ["FATES"].split()
    fate = fates[min(number, len(fates) - 1)]
    if fate == "COMPLETED":
        command = next(word for word in words if word.startswith("--wrap="))[7:]
        slurm = {"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "1"}
        done = subprocess.run(command, shell=True, stdout=sys.stderr, env=os.environ | slurm)
        fate = "FAILED" if done.returncode else fate
    elif fate == "PENDING":  # A busy controller is slow to take it.
        time.sleep(3)
    (here / f"job-{number}" / fate).touch()
    print(1000 + number)
elif name == "squeue":
    if len(jobs) == 1 and not os.system(f"mkdir {here}/failed-once 2>&-"):
        sys.exit("the controller is busy")
    for fate in here.glob("job-*/*"):
        if fate.name != "GONE":
            print(f"{1000 + int(fate.parent.name[4:])}|{fate.name}")
elif name == "scancel" and words[0].startswith("--name="):
    for fate in here.glob("job-*/PENDING"):
        fate.rename(fate.with_name("CANCELLED"))
elif name == "srun":
    start = next(i for i, word in enumerate(words) if "python" in word)
    os.execv(words[start], words[start:])
elif name == "scontrol":
    print("MinJobAge = 300 sec\\nMaxArraySize = 1001")
elif name == "sinfo":
    print("main*")
elif name in ("sacct", "sacctmgr", "sshare"):
    sys.exit("there is no accounting")
"""


def slurm_run(tmp_path, fates, name="a", out="out"):
    """The arguments and the environment of a run on the stand-ins."""
    (programs := tmp_path / "bin").mkdir()
    for program in (
        "sbatch",
        "squeue",
        "srun",
        "scancel",
        "scontrol",
        "sinfo",
        "sacct",
        "sacctmgr",
    ):
        (programs / program).write_text(f"#!{sys.executable}{STAND_IN}")
        (programs / program).chmod(0o755)
    study = write(tmp_path / f"{name}.yaml", cosine(steps=0.1, reference=False))
    environment = os.environ | {"PATH": f"{programs}:{os.environ['PATH']}", "FATES": fates}
    quickly = "--slurm-init-seconds-before-status-checks", "1", "--slurm-status-attempts", "1"
    arguments = "run", study, "--out", tmp_path / out, "--profile", "slurm", "--", *quickly
    return arguments, environment


def on_slurm(tmp_path, *settings, **options):
    arguments, environment = slurm_run(tmp_path, *settings)
    return ergostep(*arguments, env=environment, cwd=tmp_path, timeout=400, **options)


def test_jobs_that_are_preempted_or_vanish_are_retried_whatever_the_names(tmp_path):
    said = on_slurm(tmp_path, "PREEMPTED GONE COMPLETED", "a, b", "$HOME `out`")
    assert "ended as PREEMPTED" in said
    assert "left the queue unfinished" in said
    assert (tmp_path / "$HOME `out`/reports/a, b/index.html").exists()


def test_timeouts_are_named_with_the_log_and_the_cure(tmp_path):
    message = on_slurm(tmp_path, "TIMEOUT", status=1).rpartition("\nerror: ")[2]
    assert "ended as TIMEOUT, at attempt 3" in message
    assert ".snakemake/slurm_logs" in message
    assert "runtime=MINUTES" in message


def test_a_stop_cancels_a_job_that_is_being_submitted(tmp_path):
    arguments, environment = slurm_run(tmp_path, "PENDING")
    with subprocess.Popen([*ERGOSTEP, *arguments], env=environment, cwd=tmp_path) as command:
        try:
            wait_for((tmp_path / "bin/job-0").exists)
            command.send_signal(signal.SIGTERM)
            assert command.wait(60) == 1
        finally:
            command.kill()
    assert {fate.name for fate in tmp_path.glob("bin/job-*/*")} == {"CANCELLED"}
