"""Filling a template. Everything that is not marked as markup is escaped."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ergostep import __version__
from ergostep.files import write_text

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
