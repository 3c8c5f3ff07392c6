"""The tables `claims` and `claim_curves`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ergostep.claims import convergence, fluctuation, measures
from ergostep.claims.experiment import Experiment, Outcomes
from ergostep.claims.verdict import INCONCLUSIVE, Curve, Finding
from ergostep.reference.scheme.local import require_series
from ergostep.stages.workspace import Workspace
from ergostep.status import OK, Cause, Status, Unavailable
from ergostep.storage.records import CLAIM_TABLES, RECORDS, ClaimCurveRow, ClaimRow
from ergostep.storage.tables import read_rows, write_table
from ergostep.study.study import ModelStudy, Study

# Each experiment, with the label to give a row if it cannot be run.
EXPERIMENTS: dict[str, tuple[Callable[[Experiment], Outcomes], str]] = {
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


def check_claim(study: ModelStudy, workspace: Workspace, place: int, seconds: float = 4.0) -> None:
    """`seconds` is about how long one simulation may take."""
    claim = study.claims[place]
    findings: list[ClaimRow] = []
    curves: list[ClaimCurveRow] = []
    measure, label = EXPERIMENTS[claim]
    for method in study.methods if claim in _FOR_EVERY_METHOD else study.methods[:1]:
        experiment = Experiment(study, method, workspace.results, workspace.kernels, seconds)
        blank = ClaimRow(
            study=study.name,
            claim=claim,
            method=method.key,
            label=label,
            quantity="not measured",
            observable=experiment.observable,
            verdict=INCONCLUSIVE,
        )
        try:
            if claim != "assumption":
                require_series(method.chain)
            with np.errstate(divide="ignore", invalid="ignore"):
                for outcome in measure(experiment):
                    if isinstance(outcome, Finding):
                        findings.append(_finding(blank, outcome))
                    else:
                        curves += _points(blank, outcome)
        except Unavailable as reason:
            findings.append(replace(blank, status=reason.status))
    write_table(workspace.claims[place], ClaimRow, findings, {})
    write_table(workspace.claims[place], ClaimCurveRow, curves, {})


def _finding(blank: ClaimRow, finding: Finding) -> ClaimRow:
    value, error = map(float, finding.measured)
    return replace(
        blank,
        label=finding.label,
        quantity=finding.quantity,
        predicted=float(finding.predicted),
        measured=value,
        error=error,
        tolerance=float(finding.tolerance),
        at_least=finding.at_least,
        verdict=finding.verdict,
        note=finding.note or None,
        status=Status(Cause.TOO_FAINT) if finding.verdict == INCONCLUSIVE else OK,
    )


def _points(claim: ClaimRow, curve: Curve) -> Iterator[ClaimCurveRow]:
    errors = [math.nan] * len(curve.x) if curve.error is None else curve.error
    for x, y, error in zip(curve.x, curve.y, errors, strict=True):
        yield ClaimCurveRow(
            study=claim.study,
            claim=claim.claim,
            method=claim.method,
            panel=curve.panel,
            curve=curve.name,
            style=curve.style,
            x=float(x),
            y=float(y),
            error=float(error),
        )


def collect_claims(study: Study, workspace: Workspace) -> None:
    for record in (RECORDS[name] for name in CLAIM_TABLES):
        rows = [row for folder in workspace.claims for row in read_rows(folder, record)]
        write_table(workspace.results, record, rows, study.provenance)
