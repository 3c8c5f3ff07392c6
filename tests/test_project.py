"""What must stay in step: pins, schema, documented tables and the direction of imports."""

import ast
import json
import re
import tomllib

import jsonschema
import pytest
import yaml
from packaging.requirements import Requirement

import ergostep
from ergostep import tables
from ergostep.commands.schema import schema_text
from ergostep.schemes.catalogue import SCHEMES
from ergostep.study import limits
from ergostep.study.schema import (
    FileSpec,
    ModelSpec,
    ObservableSpec,
    SchemeSpec,
    SeriesSpec,
    StudySpec,
)
from tests.command import ROOT

LAYERS = [
    "errors files status tables",
    "study",
    "model series",
    "schemes",
    "simulate reference",
    "estimate",
    "resolve",
    "claims",
    "stages",
    "report",
    "pipeline",
    "commands api",
    "cli __init__ __main__",
]


def pins(name):
    return dict(
        re.findall(r"^(\S+)==(\S+)$", (ROOT / f"requirements/{name}.txt").read_text(), re.M)
    )


def test_pins_pyproject_and_environment_agree():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for name, wanted in {
        "run": project["dependencies"],
        **project["optional-dependencies"],
    }.items():
        for requirement in map(Requirement, wanted):
            assert (pins("run") | pins(name))[requirement.name] in requirement.specifier
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    names = [Requirement(text).name for text in project["dependencies"]]
    assert listed == [f"{name}=={pins('run')[name]}" for name in names]
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert project["version"] == ergostep.__version__ == cited["version"]


def test_the_published_schema_is_current():
    assert (ROOT / "config/study.schema.json").read_text() == schema_text(), "run `make schema`"


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("config/*/*.yaml")), ROOT / "config/template.yaml"],
    ids=lambda p: p.stem,
)
def test_shipped_studies_are_valid_and_match_the_schema(path):
    assert ergostep.load_study(path).name == path.stem
    data, schema = yaml.safe_load(path.read_text()), json.loads(schema_text())
    jsonschema.validate(data, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(data | {"tme": 1}, schema)


def test_the_manual_has_every_key_limit_scheme_and_column():
    def missing(page, words):
        text = (ROOT / "docs" / page).read_text()
        return [word for word in words if word not in text]

    sections = (StudySpec, ModelSpec, ObservableSpec, SchemeSpec)
    assert not missing("study-file.md", [f"`{key}`" for s in sections for key in s.model_fields])
    assert not missing(
        "series.md", [f"`{key}`" for s in (SeriesSpec, FileSpec) for key in s.model_fields]
    )
    sizes = [value for name, value in vars(limits).items() if name.isupper()]
    assert not missing("study-file.md", [f"{size:,}" for size in sizes])
    assert not missing("schemes.md", [f"`{name}`" for name in SCHEMES])
    assert not missing(
        "tables.md", [f"`{c}`" for t in tables.NAMES for c in (t, *tables.schema(t).names)]
    )


def test_imports_run_one_way():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    package = ROOT / "src/ergostep"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ergostep."):
                used = node.module.split(".")[1]
                assert used == own or rank[used] < rank[own] or rank[own] in (0, len(LAYERS) - 1), (
                    path
                )
