"""A stop leaves nothing running, and loses nothing."""

import signal
import sys
from base64 import urlsafe_b64encode

import psutil
import pytest

from ergostep import Results
from ergostep.pipeline.progress import Forecast
from ergostep.storage.checkpoints import share_done
from tests import torture
from tests.command import ergostep, run, wait_for, write
from tests.models import cosine
from tests.torture import start, stop


@pytest.mark.pipeline
@pytest.mark.parametrize("number", torture.SIGNALS, ids=lambda number: number.name)
def test_an_endless_run_stops_with_its_progress_saved(tmp_path, number):
    write(tmp_path / "a.yaml", cosine(steps=0.1, time=1e12, replicas=8, reference=False))
    process = start(tmp_path, "run", "a.yaml")
    try:
        (checkpoint,) = wait_for(lambda: list(tmp_path.glob("work/shards/*/*.checkpoint")))
        before = share_done(checkpoint)
        if number == signal.SIGINT:
            assert any("left" in line for line in process.stdout)
    finally:
        said, _ = stop(process, number)
    assert share_done(checkpoint) > before
    assert "Traceback" not in said
    assert number == signal.SIGKILL or "Run the same command again to resume" in said


@pytest.mark.pipeline
def test_a_simulator_does_not_outlive_a_command_that_is_killed(tmp_path):
    program = "import os, time; open('pid', 'w').write(f'{os.getpid()} '); time.sleep(600)"
    simulator = {"command": f'{sys.executable} -c "{program}"', "output": "out"}
    write(
        tmp_path / "a.yaml",
        {"simulator": simulator, "observables": {"a": "a"}, "steps": 1, "time": 1},
    )
    process = start(tmp_path, "run", "a.yaml", "--allow-commands")
    try:
        (pid,) = wait_for(
            lambda: [int(t) for p in tmp_path.glob("work/runs/*/files/pid") if (t := p.read_text())]
        )
    finally:
        stop(process, signal.SIGKILL, group=True)
    wait_for(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie", 10)


@pytest.mark.pipeline
def test_a_stop_while_the_first_jobs_are_chosen(tmp_path):
    code = """
import signal
from snakemake.scheduling.job_scheduler import JobScheduler
from ergostep.cli import main

def choose(scheduler, jobs):
    with scheduler._lock:
        signal.raise_signal(signal.SIGTERM)

JobScheduler.job_selector = choose
raise SystemExit(main(["run", "a.yaml"]))
"""
    write(tmp_path / "a.yaml", cosine(steps=0.1, reference=False))
    assert "interrupted" in run(sys.executable, "-c", code, cwd=tmp_path, status=1, timeout=20)


@pytest.mark.pipeline
def test_a_compile_that_outlived_its_command_hides_no_later_job(tmp_path):
    write(tmp_path / "a.yaml", cosine(steps=0.1, reference=False))
    ergostep("run", "a.yaml", cwd=tmp_path)
    write(tmp_path / "a.yaml", cosine(steps=0.2, reference=False))
    ergostep("run", "a.yaml", "--", "--until", "stamp_settings", cwd=tmp_path)
    # What a kill leaves: the job's output, and Snakemake's mark that the job has not ended.
    (listing,) = tmp_path.glob("work/kernels/*.py")
    mark = urlsafe_b64encode(bytes(listing.relative_to(tmp_path))).decode()
    (tmp_path / ".snakemake/incomplete" / mark).write_text('{"external_jobid": null}')
    ergostep("run", "a.yaml", cwd=tmp_path)
    assert Results("a", tmp_path).table("averages")["step"].tolist() == [0.2]


@pytest.mark.pipeline
def test_claims_follow_an_edit_whose_run_was_stopped(tmp_path):
    write(tmp_path / "a.yaml", cosine(steps=[0.4, 0.2, 0.1], claims=["assumption"]))
    ergostep("run", "a.yaml", "--", "results/a/claims.parquet", cwd=tmp_path)
    write(tmp_path / "a.yaml", cosine(steps=[0.4, 0.2, 0.1], claims=["expansion"]))
    ergostep("run", "a.yaml", "--", "--until", "stamp_settings", cwd=tmp_path)
    ergostep("run", "a.yaml", cwd=tmp_path)
    assert set(Results("a", tmp_path).table("claims")["claim"]) == {"expansion"}


@pytest.mark.pipeline
def test_a_short_torture(tmp_path):
    counts, _ = torture.torture(tmp_path, *torture.undisturbed(tmp_path), stops=2, seed=0)
    assert counts["SIGKILL"] == 2


def test_the_time_left_follows_the_rate_so_far(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    forecast = Forecast(tmp_path, {"a.parquet": 1.0, "b.parquet": 3.0})
    forecast.running[1] = ["a.parquet"]
    assert forecast.seconds_left() is None
    forecast.finish(1)
    now[0] = 20.0
    assert forecast.seconds_left() == 60
