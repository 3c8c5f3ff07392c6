"""Sphinx's settings. The site needs no network: equations become MathML when it is built."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from ergostep import __version__

project, release, html_title = "ergostep", __version__, f"ergostep {__version__}"
extensions = ["myst_parser"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
html_static_path, html_css_files = ["style.css"], ["style.css"]


def _inline(writer: Any, node: Any) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed(writer: Any, node: Any) -> None:
    writer.body.append(f'<div class="math-wrapper">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _contents(application: Any, name: str, source: list[str]) -> None:
    """The first page is plain Markdown. Its headings and links become the site's table of
    contents."""
    if name == "index":
        for part in source[0].split("\n## ")[1:]:
            pages = "\n".join(re.findall(r"\]\(([\w-]+)\.md\)", part))
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n{pages}\n```\n"
            )


def setup(application: Any) -> None:
    application.add_html_math_renderer("mathml", (_inline, None), (_displayed, None))
    application.connect("source-read", _contents)
