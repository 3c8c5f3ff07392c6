"""The index over every study that has a report in the folder."""

from pathlib import Path
from typing import Any

from ergostep.errors import RunError
from ergostep.faults import or_else
from ergostep.report.answer import answers, tally, warnings
from ergostep.report.comparison import known_biases
from ergostep.report.ownership import is_our_page
from ergostep.report.pages import write_page
from ergostep.report.safe import safe_steps
from ergostep.storage.records import ClaimRow, ExtrapolationRow, ReferenceRow
from ergostep.storage.tables import Folder, Tables, read_table


def overview(results: Folder) -> dict[str, Any]:
    """Answers and warnings, or a sentence for a report that gathers several studies."""
    tables, found = Tables(results), dict[str, Any](answers=[], warnings=[], advice=[], summary="")
    if not tables.has("reference"):
        return found | {"summary": tally(tables(ClaimRow))}
    # A sweep's tables start with its parameters.
    if read_table(results, "reference").column_names[0] != "observable":
        count = len(tables(ReferenceRow)) // len(tables.observables)
        causes = {r.status.cause.label for r in tables(ExtrapolationRow) if not r.status.trusted}
        alerts = [f"Some points have a warning: {', '.join(sorted(causes))}."] if causes else []
        return found | {
            "summary": f"A sweep of {count} point{'s' * (count > 1)}.",
            "warnings": alerts,
        }
    advice = [*safe_steps(tables), *or_else(lambda: list(known_biases(tables)), [], "a remark")]
    return found | {"answers": answers(tables), "warnings": warnings(tables), "advice": advice}


def write_index(root: Path) -> None:
    studies = []
    for page in sorted((root / "reports").glob("*/index.html")):
        if (page.parent.is_symlink() and page.parent.name.startswith(".")) or not is_our_page(page):
            continue
        try:
            found = overview(root / "results" / page.parent.name)
        except RunError:
            found = {"answers": [], "warnings": [], "summary": "Its tables are missing or damaged."}
        studies.append(found | {"name": page.parent.name})
    write_page("index.html", root / "reports" / "index.html", title="Studies", studies=studies)
