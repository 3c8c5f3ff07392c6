"""Writing a page, in which all but markup is escaped, and clearing what it replaces."""

import shutil
from collections.abc import Container
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ergostep import __version__
from ergostep.files import write_text
from ergostep.records import RECORDS

PAPER = (
    "J. C. Mattingly, A. M. Stuart and M. V. Tretyakov, Convergence of numerical time-averaging "
    "and stationary measures via Poisson equations, SIAM J. Numer. Anal. 48 (2010), 552–577"
)


def write_page(template: str, path: Path, **context: Any) -> None:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_text(
        path, environment.get_template(template).render(version=__version__, paper=PAPER, **context)
    )


def tidy(
    root: Path, name: str, kept_tables: Container[str], kept_points: Container[str] = ()
) -> None:
    """Remove what an earlier version of a study wrote, so that it cannot pass for current.

    Simulations stay in `work/`, so all of this is cheap to get back.
    """
    results, reports = root / "results" / name, root / "reports" / name
    for table in RECORDS:
        if table not in kept_tables:
            (results / f"{table}.parquet").unlink(missing_ok=True)
    if kept_points:
        shutil.rmtree(reports / "tables", ignore_errors=True)
    for point in [path.parent.name for path in results.glob("*=*/reference.parquet")]:
        if f"{name}/{point}" not in kept_points:
            shutil.rmtree(results / point)
            shutil.rmtree(reports / point, ignore_errors=True)
