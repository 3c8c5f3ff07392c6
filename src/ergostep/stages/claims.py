"""The tables `claims` and `claim_curves`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ergostep.claims import convergence, fluctuation, measures
from ergostep.claims.bench import Bench, Results
from ergostep.claims.verdict import INCONCLUSIVE, Curve, Finding
from ergostep.reference.refine import Unavailable
from ergostep.resolve.study import ModelStudy
from ergostep.status import OK
from ergostep.tables import CLAIM_TABLES, Row, read_rows, write_table

# Each experiment, with the label to give a row if it cannot be run.
EXPERIMENTS: dict[str, tuple[Callable[[Bench], Results], str]] = {
    "assumption": (convergence.assumption, "ass:standing"),
    "bias": (convergence.bias, "thm:veryBasicConv"),
    "mean_square": (convergence.mean_square, "thm:basicConv"),
    "paths": (convergence.paths, "thm:moreConv"),
    "decreasing_steps": (convergence.decreasing_steps, "remark on decreasing steps"),
    "expansion": (measures.expansion, "thm:expan"),
    "distance": (measures.distance, "cor:invMeasureClose"),
    "stein": (measures.stein, "sec:stein"),
    "variance": (fluctuation.variance, "prp:var"),
    "coverage": (fluctuation.coverage, "sec:practice"),
    "ensemble": (fluctuation.ensemble, "remark on ensemble averaging"),
}
# These concern the order of a scheme. The others are run with the study's first scheme alone.
_FOR_EVERY_METHOD = {"bias", "paths", "expansion", "distance", "stein"}
_VAGUE = "too faint: the measurement is not sharp enough to decide"


def write_claim(
    study: ModelStudy, claim: str, results: Path, cache: Path, folder: Path, seconds: float = 4.0
) -> None:
    findings: list[Row] = []
    curves: list[Row] = []
    experiment, label = EXPERIMENTS[claim]
    for method in study.methods if claim in _FOR_EVERY_METHOD else study.methods[:1]:
        bench = Bench(study, method, results, cache, seconds)
        key = {"study": study.source.name, "claim": claim} | method.key._asdict()
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                for result in experiment(bench):
                    if isinstance(result, Finding):
                        findings.append(key | _finding(result) | {"observable": bench.observable})
                    else:
                        curves += [key | point for point in _points(result)]
        except Unavailable as reason:
            rest = {"quantity": "not measured", "verdict": INCONCLUSIVE, "status": str(reason)}
            findings.append(key | rest | {"label": label, "observable": bench.observable})
    write_table(folder, "claims", findings, {})
    write_table(folder, "claim_curves", curves, {})


def _finding(finding: Finding) -> Row:
    value, error = map(float, finding.measured)
    return {
        "label": finding.label,
        "quantity": finding.quantity,
        "predicted": float(finding.predicted),
        "measured": value,
        "error": error,
        "tolerance": float(finding.tolerance),
        "at_least": finding.at_least,
        "verdict": finding.verdict,
        "note": finding.note or None,
        "status": _VAGUE if finding.verdict == INCONCLUSIVE else OK,
    }


def _points(curve: Curve) -> Iterator[Row]:
    errors = [math.nan] * len(curve.x) if curve.error is None else curve.error
    for x, y, error in zip(curve.x, curve.y, errors, strict=True):
        about = {"panel": curve.panel, "curve": curve.name, "style": curve.style}
        yield about | {"x": float(x), "y": float(y), "error": float(error)}


def collect_claims(parts: Sequence[Path], provenance: Mapping[str, Any], folder: Path) -> None:
    for name in CLAIM_TABLES:
        write_table(
            folder, name, [row for part in parts for row in read_rows(part, name)], provenance
        )
