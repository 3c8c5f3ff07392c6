"""Driving a simulator: a stand-in below the pipeline, and the real programs through it."""

import re
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import ergostep
from ergostep import RunError, StudyError
from ergostep.cli import main
from ergostep.sources.simulator import execute, read_outcome
from ergostep.stages.averages import average_blocks
from ergostep.stages.workspace import Workspace
from ergostep.status import Cause
from ergostep.storage.records import AverageRow
from ergostep.storage.tables import read_rows
from ergostep.study.simulator import with_outputs
from tests import inline
from tests.inline import study_of

STAND_IN = """
import os, random, signal, sys, time
step = float(sys.argv[1])
if step > 1:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if os.fork() == 0:
        open("child", "w").write(str(os.getpid()))
    time.sleep(60)
if step > 0.5:
    sys.exit("Error: lost atoms")
random.seed({seed})
open("out", "w").write("U\\n" + "".join(f"{random.gauss(step, 1)}\\n" for _ in range({count})))
"""


def settings(folder, **changes):
    (folder / "engine.py").write_text(STAND_IN)
    simulator = {
        "command": f"'{sys.executable}' engine.py {{step}}",
        "templates": "engine.py",
        "output": "out",
    }
    return {
        "simulator": simulator | changes,
        "observables": {"U": "U"},
        "steps": [0.8, 0.2],
        "time": 400,
    }


def made(given, folder):
    study = study_of(given, folder)
    for run in study.runs:
        execute(run, folder / run.folder / "outcome.json")
    return study


def test_a_crash_is_a_result(tmp_path):
    study = made(settings(tmp_path) | {"replicas": 2}, tmp_path)
    inline.solve(study, tmp_path)
    average_blocks(study, replace(Workspace.within(tmp_path, study), runs=tmp_path))
    crashed, sound = read_rows(tmp_path, AverageRow)
    assert (crashed.status.cause, crashed.lost_replicas) == (Cause.DIVERGED, 2)
    assert "lost atoms" in crashed.status.explanation
    assert abs(sound.mean - 0.2) < 4 * sound.std_error < 0.1
    assert len({run.texts for run in study.runs}) == 4


def test_a_hung_run_is_killed_with_its_children(tmp_path):
    study = made(settings(tmp_path, timeout=1) | {"steps": 2}, tmp_path)
    folder = tmp_path / study.runs[0].folder
    assert "hung" in read_outcome(study.runs[0], tmp_path).failure
    time.sleep(0.1)
    status = Path(f"/proc/{(folder / 'files' / 'child').read_text()}/status")
    assert not status.exists() or "zombie" in status.read_text()


def test_an_engine_killed_under_a_script_is_no_unstable_step(tmp_path):
    (tmp_path / "run.sh").write_text("sh -c 'kill -9 $$'\nexit $?\n")
    with pytest.raises(RunError, match="killed from outside"):
        made(settings(tmp_path, command="sh run.sh {step}", inputs="run.sh"), tmp_path)


def test_when_nothing_works_the_engine_is_quoted(tmp_path):
    with pytest.raises(RunError, match="lost atoms"):
        with_outputs(made(settings(tmp_path) | {"steps": 0.8}, tmp_path), tmp_path)
    with pytest.raises(StudyError, match="'no-such-engine' cannot be started"):
        made(settings(tmp_path, command="no-such-engine {step}"), tmp_path)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"command": "a {step} > out"}, "no shell"),
        ({"command": "a", "templates": []}, "{step}"),
        ({"output": "../out"}, "own folder"),
        ({"inputs": "absent"}, "absent cannot be read"),
    ],
)
def test_mistakes_get_their_fix(tmp_path, changes, reason):
    with pytest.raises(StudyError, match=re.escape(reason)):
        study_of(settings(tmp_path, **changes), tmp_path)


def test_nothing_runs_without_consent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StudyError, match="--allow-commands"):
        ergostep.build_study("a", settings(tmp_path)).run()
    assert not (tmp_path / "work" / "runs").exists()


@pytest.mark.engines
def test_lammps_on_springs_has_the_closed_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent / "files" / "in.springs", tmp_path)
    command = "lmp -in in.springs -var dt {step} -var count {count} -var seed {seed} -screen none"
    given = {"simulator": {"command": command, "inputs": "in.springs", "output": "log.lammps"}}
    given |= {"observables": {"U": "PotEng"}, "steps": [0.4, 0.3, 0.2], "time": 2e4, "order": 2}
    study = ergostep.build_study("springs", given | {"tolerance": 0.03})
    results = study.run(allow_commands=True)
    for row in results.table("averages").itertuples():
        assert abs(row.mean - 1.5 / (1 - row.step**2 / (4 - 2 * row.step))) < 4 * row.std_error
    assert 0.15 < results.table("safe_step").step[0] < 0.261
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("work/runs/*/outcome.json")}
    ergostep.build_study("springs", given | {"tolerance": 0.02}).run(allow_commands=True)
    assert before == {path: path.stat().st_mtime_ns for path in before}


@pytest.mark.engines
@pytest.mark.parametrize("engine", ["lammps", "gromacs", "openmm"])
def test_each_engines_example_gives_a_safe_step(tmp_path, monkeypatch, engine):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "--engine", engine]) == 0
    results = ergostep.load_study("study.yaml").run(allow_commands=True)
    assert results.table("safe_step").step[0] >= 0.01


@pytest.mark.engines
def test_ases_log_is_read(tables_of, tmp_path):
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.md import MDLogger, VelocityVerlet

    atoms, energies = bulk("Cu", cubic=True), []
    atoms.rattle(0.05, seed=0)
    atoms.calc = EMT()
    with VelocityVerlet(atoms, 0.2) as motion, (tmp_path / "md.log").open("w") as log:
        motion.attach(MDLogger(motion, atoms, log, stress=True))
        motion.attach(lambda: energies.append(atoms.get_potential_energy()))
        motion.run(99)
    given = {
        "series": {"file": "md.log", "step": 0.002},
        "observables": {"U": "Epot"},
        "burn_in": 0,
    }
    assert tables_of(given)(AverageRow)[0].mean == pytest.approx(sum(energies) / 100, abs=1e-3)
