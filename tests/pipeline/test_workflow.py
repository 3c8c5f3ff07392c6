"""The whole pipeline, through Snakemake."""

import os
import re
import resource
import sys
import zipfile

import pytest

from ergostep import Results, load_study
from tests.command import ROOT, ergostep, modified, results, run, write
from tests.models import cosine

SHARDS = "work/shards/*/*.parquet"
ODD = "é, {x} $HOME 'a\" <b>&"


@pytest.mark.pipeline
def test_an_odd_name_two_cores_a_second_run_and_more_replicas(tmp_path, tables_of):
    out, settings = (
        tmp_path / f"out {ODD}",
        cosine(observables={f"../{ODD}": "cos(x)"}, burn_in=None),
    )
    study = write(tmp_path / f"{ODD}.yaml", settings)
    shown = ergostep("run", study, "--out", out, "--cores", "2")
    assert str(Results(ODD, out).report) in shown
    assert "The reference is -0.4463899659" in shown
    assert "<b>&<" not in Results(ODD, out).report.read_text()

    before = modified(out, "re*/**/*")
    assert "Nothing to be done" in ergostep("run", study, "--out", out)
    assert modified(out, "re*/**/*") == before

    before = modified(out, SHARDS)
    write(study, settings | {"replicas": 100})
    ergostep("run", study, "--out", out, "--cores", "2")
    assert before.items() < modified(out, SHARDS).items()
    assert {path.name for path in out.glob(SHARDS)} == {"0-64.parquet", "64-100.parquet"}
    assert results(out / "results" / ODD) == results(tables_of(settings | {"replicas": 100}).folder)

    (out / "results" / ODD / "reference.parquet").unlink()
    before = modified(out, SHARDS)
    ergostep("run", study, "--out", out)
    assert Results(ODD, out).table("reference")["status"].tolist() == ["ok"]
    assert modified(out, SHARDS) == before

    ergostep("run", study, "--out", out, "--", "--report", tmp_path / "all.zip")
    with zipfile.ZipFile(tmp_path / "all.zip") as archive:
        assert sum(name.endswith(".png") for name in archive.namelist()) == 8
        assert b"Standard error against block length" in archive.read("all/report.html")


@pytest.mark.pipeline
def test_a_full_disk_is_named_and_damage_is_mended(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    write(tmp_path / "a.yaml", cosine(steps=0.1, reference=False))
    arguments = "run", "a.yaml", "--", "results/a/averages.parquet"
    shown = ergostep(*arguments, cwd=tmp_path, status=1, preexec_fn=small_disk)
    (name,) = re.findall(r"error: cannot write (work/shards/\S+parquet):", shown)
    assert not list(tmp_path.glob(SHARDS))
    (tmp_path / name).write_bytes(b"PAR1")
    (tmp_path / "work/solved/a/histogram.parquet").write_bytes(b"PAR1")
    assert f"{name} was damaged, and is made again" in ergostep(*arguments, cwd=tmp_path)
    assert Results("a", tmp_path).table("averages")["status"].tolist() == ["ok"]


@pytest.mark.pipeline
def test_a_study_becomes_a_sweep_and_back(tmp_path):
    settings = cosine(steps=0.2)
    settings["model"] |= {"parameters": {"a": 1}, "drift": {"x": "a*sin(x)"}}
    found = Results("s", tmp_path)

    def means(sweep, *arguments):
        study = write(tmp_path / "s.yaml", settings | {"sweep": sweep})
        ergostep("run", study, "--out", tmp_path, *arguments)
        return pytest.approx(found.table("reference")["mean"].tolist(), abs=1e-9)

    assert means({}, "--", "results/s/reference.parquet") == [-0.44638996590]
    assert means({"a": [0, -1]}) == [0, 0.44638996590]
    assert found.table("averages")["a"].tolist() == [0, -1]
    assert Results("s/a=-1", tmp_path).report.exists()
    assert found.report.read_text().count("<figcaption>") == 2
    (notebook := tmp_path / "results/s/a=0/mine.ipynb").write_text("{}")
    assert means({}) == [-0.44638996590]
    assert set(tmp_path.glob("re*/s/a=*/*")) == {notebook}


def test_plain_snakemake_plans_the_default_studies(tmp_path):
    shown = run(sys.executable, "-m", "snakemake", "-n", "--directory", tmp_path, cwd=ROOT)
    for name in ("cosine", "swirl", "hypoelliptic"):
        assert f"reports/{name}/index.html" in shown


@pytest.mark.pipeline
def test_the_wheel_runs_the_manuals_example_in_an_empty_folder(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    example = "".join(
        re.findall("```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    )
    (tmp_path / "empty").mkdir()
    code = f"{example}\nfrom ergostep.pipeline.launch import bundle\nprint(bundle())"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    shown = run(sys.executable, "-c", code, cwd=tmp_path / "empty", env=environment)
    assert "-0.44638996" in shown
    assert str(tmp_path / "site") in shown
    assert list(tmp_path.glob("empty/*/reports/*/figures/bias-*.pdf"))


@pytest.mark.pipeline
def test_a_study_that_plans_itself_ends_as_it_does_in_memory(tmp_path):
    settings = {key: cosine()[key] for key in ("model", "observables")} | {"reference": False}
    settings |= {"tolerance": 2e-3, "steps": [0.3, 0.2, 0.1, 0.05], "control_variates": False}
    said = ergostep("run", write(tmp_path / "a.yaml", settings), cwd=tmp_path)
    assert said.index("should take roughly") < said.index("Report:")
    found = Results("a", tmp_path).table("averages")
    assert found.equals(load_study(tmp_path / "a.yaml").compute().table("averages"))
    assert "Nothing to be done" in ergostep("run", "a.yaml", cwd=tmp_path)
