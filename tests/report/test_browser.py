"""Reports in headless Chromium, with no network, at desktop and phone widths."""

import html
import json
import os
import re
import shutil

import pytest

from tests.command import ergostep, run, write
from tests.models import washboard

pytestmark = pytest.mark.browser

# A frame, since a headless window is never as narrow as a phone.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<iframe style="border: 0; width: {width}px; height: 800px" srcdoc="{page}" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.querySelector('pre').textContent = JSON.stringify({{
    overflow: root.scrollWidth - root.clientWidth,
    images: [...page.images].map(image => image.naturalWidth > 0 && image.width > 280),
    answer: page.querySelector('.value')?.getBoundingClientRect().bottom ?? 0,
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
  }})"></iframe>"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    observables = {"a rather long name for the mean velocity": "0.5 - sin(x)", "cos": "cos(x)"}
    settings = washboard(schemes=["euler", "taylor2"], observables=observables)
    ergostep("run", write(folder / "a.yaml", settings), "--out", folder)
    return folder / "reports"


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.parametrize(("page", "images"), [("a/index.html", 15), ("index.html", 0)])
def test_a_page_fits_and_needs_no_network(reports, tmp_path, page, images, width):
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.format(width=width, page=html.escape((reports / page).read_text())))
    shown = run(
        shutil.which("chromium") or "google-chrome",
        *("--headless", "--disable-gpu", "--no-first-run"),
        *["--no-sandbox"] * (os.geteuid() == 0),  # As root, it does not start otherwise.
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"),
        *("--dump-dom", probe.as_uri()),
        timeout=120,
    )
    found = json.loads(re.search("<pre>(.*?)</pre>", shown)[1])
    assert found["overflow"] <= 0
    assert found["images"] == [True] * images
    assert found["answer"] < 800
    assert found["requests"] == 0
