"""What users wrote against a release, or stored with it, keeps working. These tests stay."""

import inspect
import json
import re
import shutil
from dataclasses import replace

import pyarrow.parquet as pq
import pytest

import ergostep
from ergostep import Results
from ergostep.cli import main
from ergostep.pipeline.jobs import Jobs
from ergostep.records import RECORDS
from ergostep.simulate.simulation import Simulation
from ergostep.simulate.store import read_shard
from ergostep.study.load import read_files, resolve
from ergostep.study.runs import ladders_of
from ergostep.tables import cells_of, read_rows
from tests.command import ROOT, modified
from tests.command import ergostep as command
from tests.models import cosine

RELEASE = ROOT / "tests" / "release_1"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
TABLES = sorted(path.relative_to(RELEASE / "results") for path in RELEASE.glob("results/**/*.*"))
SHARDS = "work/shards/*/*.parquet"


def rows(root, table):
    return pq.read_table(root / "results" / table).to_pylist()


def test_the_fixture_has_every_table():
    assert {path.stem for path in TABLES} == set(INTERFACE["columns"])


@pytest.mark.parametrize("table", TABLES, ids=str)
def test_a_table_opens_whole(table):
    frame = Results(str(table.parent), RELEASE).table(table.stem)
    assert frame.equals(pq.read_table(RELEASE / "results" / table).to_pandas())
    assert frame.attrs["format_version"] == 1
    records = read_rows(RELEASE / "results" / table.parent, RECORDS[table.stem])
    for record, stored in zip(records, rows(RELEASE, table), strict=True):
        stored.pop("beta", None)
        assert stored.items() <= cells_of(record).items()


def test_shards_open_whole(tmp_path):
    paths = list(shutil.copytree(RELEASE, tmp_path / "copy").glob(SHARDS))
    assert len(paths) == 7
    for path in paths:
        shard, stored = read_shard(path), pq.read_table(path)
        for name in ("coarse", "fine", "faults"):
            assert getattr(shard, name).reshape(4, -1).tolist() == stored[name].to_pylist()


def test_the_checkpoint_is_resumed_and_not_restarted(cache):
    study = resolve(read_files([RELEASE / "interrupted.yaml"])[0])
    ((run,),) = (ladder.runs for ladder in ladders_of(study).values())
    simulation = Simulation(replace(run, released=True), 0, 1, run.burn, cache)
    simulation.restore(*RELEASE.glob("work/shards/*/*.checkpoint"))
    assert 0.3 < simulation.share_done < 0.4


def test_released_runs_are_found_with_or_without_their_listings(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASE, tmp_path / "copy")
    stored = {path.name for path in folder.glob("work/shards/*")}

    def planned():
        return set(Jobs(read_files(folder.glob("*.yaml")), folder).runs)

    with monkeypatch.context() as patch:
        patch.setattr("ergostep.simulate.archive._RELEASED_RUNTIME", "as under another Python")
        assert planned() == stored
    shutil.rmtree(folder / "work" / "kernels")
    assert planned() == stored


def test_a_released_run_that_is_not_valid_is_kept_and_the_reason_given(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "copy")
    path, before = folder / "interrupted.yaml", modified(folder, "work/shards/*/*")
    assert not Jobs(read_files([path]), folder).repeats()
    path.write_text(path.read_text().replace("-cos(q)", "-2*cos(q)"))
    shown = command("run", path, "--out", folder, "--", "--dry-run")
    assert "Simulating 1 run again: those that ergostep 0.1.0 stored" in shown
    assert modified(folder, "work/shards/*/*") == before


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    """The folder after today's `ergostep run`, and its shards' times before."""
    folder = shutil.copytree(RELEASE, tmp_path_factory.mktemp("release") / "copy")
    before = modified(folder, SHARDS)
    command("run", *sorted(path.name for path in folder.glob("*.yaml")), cwd=folder)
    return folder, before


@pytest.mark.pipeline
def test_a_rerun_keeps_the_simulations_the_numbers_and_the_columns(rerun):
    folder, before = rerun
    after = modified(folder, SHARDS)
    assert before.items() <= after.items()
    (finished,) = after.keys() - before.keys()
    (checkpoint,) = RELEASE.glob("work/shards/*/*.checkpoint")
    assert finished.parent.name == checkpoint.parent.name

    for table in TABLES:
        old, new = (pq.read_schema(root / "results" / table) for root in (RELEASE, folder))
        assert all(new.field(field.name) == field for field in old), table
        if table.stem == "averages":
            for was, now in zip(rows(RELEASE, table), rows(folder, table), strict=True):
                assert now["mean"] == was["mean"]
                assert now["std_error"] == pytest.approx(was["std_error"], rel=1e-12)
        if table.stem in ("reference", "exact"):
            for was, now in zip(rows(RELEASE, table), rows(folder, table), strict=True):
                if was["mean"] is not None:
                    assert abs(now["mean"] - was["mean"]) <= was["error"] + now["error"]


@pytest.mark.parametrize(("name", "parameters"), INTERFACE["python"].items())
def test_python_names_and_arguments_stay(name, parameters):
    top, _, member = name.partition(".")
    assert top in ergostep.__all__
    found = getattr(ergostep, top)
    if member and member not in getattr(found, "__dataclass_fields__", ()):
        found = getattr(found, member)
    if parameters is not None:
        now = {
            f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {p.default!r}"): p
            for p in inspect.signature(found).parameters.values()
        }
        assert list(now)[: len(parameters)] == parameters
        assert all(p.default is not p.empty for p in list(now.values())[len(parameters) :])


@pytest.mark.parametrize(("name", "flags"), INTERFACE["commands"].items())
def test_commands_and_flags_stay(capsys, name, flags):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert set(flags) <= set(re.findall(r"-[-a-z]+", capsys.readouterr().out))


def test_keys_schemes_and_functions_stay(capsys):
    assert main(["schema"]) == 0
    sections = json.loads(capsys.readouterr().out)["$defs"]
    for section, keys in INTERFACE["keys"].items():
        assert set(keys) <= set(sections[section]["properties"])
    assert main(["schemes"]) == 0
    assert set(INTERFACE["schemes"]) <= set(capsys.readouterr().out.split())
    calls = {"min": "1, 2", "max": "1, 2", "pow": "1, 2", "mod": "1, 2", "acosh": 2, "arccosh": 2}
    observables = {name: f"{name}({calls.get(name, 0.5)})" for name in INTERFACE["functions"]}
    ergostep.build_study("a", cosine(observables=observables))
