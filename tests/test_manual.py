"""The manual shows what the product does."""

import re

import pytest

from docs import generate
from docs.examples import PAGES, VARIES, rerun
from docs.gallery import DOCS, FIGURE
from ergostep.cli import main
from ergostep.report.literature import OF_SCHEMES, SOURCES
from ergostep.schemes.catalogue import SCHEMES


@pytest.mark.parametrize("name", generate.PAGES)
def test_a_generated_page_is_current(name):
    assert (DOCS / name).read_text() == generate.page(name), "run `make schema`"


def test_every_scheme_is_listed_and_has_its_source():
    assert all(f"`{name}`" in (DOCS / "schemes.md").read_text() for name in SCHEMES)
    assert {OF_SCHEMES[name] for name in SCHEMES} <= SOURCES.keys()


def test_every_citation_is_in_the_bibliography():
    text = " ".join(" ".join(page.read_text().split()) for page in DOCS.glob("*.md"))
    cited = set(re.findall(r"\[([^]]+)\]\(bibliography.md\)", text)) - {"Bibliography"}
    assert len(cited) > 15
    assert cited <= SOURCES.keys()


def test_each_study_of_the_gallery_can_be_copied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [name for *_, name in FIGURE.findall((DOCS / "gallery.md").read_text())]
    assert len(names) >= 9
    for name in [*names, "regression"]:
        assert main(["init", "--example", name]) == 0
    assert main(["check", "argon.yaml", "regression.yaml"]) == 0
    assert main(["init", "--example", "missing"]) == 2


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    shown, found = page.read_text(), rerun(page, tmp_path)
    assert all((tmp_path / source).exists() for _, source, _ in FIGURE.findall(shown))
    if VARIES in shown:
        assert re.findall(r"\w+ = |Report: .*", found) == re.findall(r"\w+ = |Report: .*", shown)
    else:
        assert found == shown, "run `python -m docs.examples`"


@pytest.mark.manual
def test_the_notebook_runs_and_shows_tables_and_figures(tmp_path):
    import nbformat
    from nbclient import execute

    notebook = execute(nbformat.read(DOCS / "example.ipynb", 4), cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert kinds.count("text/html") >= 3
    assert "image/png" in kinds
