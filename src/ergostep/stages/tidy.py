"""Removing what an earlier version of a study wrote, so that it cannot pass for current."""

import shutil
from collections.abc import Container
from pathlib import Path

from ergostep import tables


def tidy(
    root: Path, name: str, kept_tables: Container[str], kept_points: Container[str] = ()
) -> None:
    """Simulations stay in `work/`, so all of this is cheap to get back."""
    results, reports = root / "results" / name, root / "reports" / name
    for table in tables.NAMES:
        if table not in kept_tables:
            (results / f"{table}.parquet").unlink(missing_ok=True)
    if kept_points:
        shutil.rmtree(reports / "tables", ignore_errors=True)
    for point in [path.parent.name for path in results.glob("*=*/reference.parquet")]:
        if f"{name}/{point}" not in kept_points:
            shutil.rmtree(results / point)
            shutil.rmtree(reports / point, ignore_errors=True)
