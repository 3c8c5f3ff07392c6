"""`ergostep plan`."""

import math
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ergostep import limits
from ergostep.diagnostics.tails import tail_status
from ergostep.errors import RunError, StudyError
from ergostep.files import write_text
from ergostep.formula.expression import at_most
from ergostep.formula.parser import FormulaError
from ergostep.planning.old import Design, cheapest_design, single_step
from ergostep.reference.sources import find_reference
from ergostep.report.adjusting import comparison
from ergostep.report.numbers import duration
from ergostep.schemes.catalogue import SCHEMES
from ergostep.schemes.scheme import Method, NotApplicable
from ergostep.sources.chains.run import RELAXATIONS
from ergostep.stages.forecast import MethodForecast, forecast_method
from ergostep.stages.pilots.fitting import fit_controls
from ergostep.status import OK, Cause, Unavailable
from ergostep.study.data import anchor_files
from ergostep.study.document import as_yaml
from ergostep.study.load import points_of, read_files, resolve
from ergostep.study.runs import unsolved
from ergostep.study.study import ModelStudy

_HEADER = "# Written by `ergostep plan`"


def plan(arguments: Namespace) -> None:
    (file,) = read_files([arguments.study])
    study = resolve(points_of(file)[0])
    if not isinstance(study, ModelStudy) or study.written.sweep:
        raise StudyError(
            f"{arguments.study}: a plan needs one model to simulate, and not a sweep or series."
        )
    output = arguments.output or arguments.study.with_name(f"{file.stem}-plan.yaml")
    if output.exists() and not (
        output.is_file() and output.read_bytes().startswith(_HEADER.encode())
    ):
        raise StudyError(
            f"{output}: exists and is not a plan, so it was left alone. Give --output a new name."
        )
    if not 1e-100 <= arguments.tolerance <= 1e100:
        raise StudyError("--tolerance must lie between 1e-100 and 1e100. Rescale the observables.")
    if study.plans_itself:
        raise StudyError(f"{arguments.study}: has no `time`, and so plans itself. Run it as it is.")
    # A plan has independent runs, whose steps need not divide each other.
    study = study.choosing(couple=False, written=study.written.model_copy(update={"couple": False}))
    if arguments.all_schemes:
        methods = list({m.key: m for m in [*study.methods, *_built_in(study)]}.values())
        written_out = study.written_out and replace(study.written_out, methods=methods)
        study = replace(study, methods=methods, written_out=written_out)

    if unsolved(study):
        study = study.choosing(fits=fit_controls(study, study.steps[0] / 2, None))
    options = list(_options(study, arguments.tolerance))
    if not options:
        raise RunError(f"{arguments.study}: no scheme reaches that error, for the reasons above.")
    seconds, found, settings = min(options, key=lambda option: option[0])
    scheme = study.written_scheme(found.method).model_dump(exclude_none=True)
    defaults = [("boundary", "reflect"), ("memory", {})]
    scheme = {key: value for key, value in scheme.items() if (key, value) not in defaults}
    data = {
        key: deepcopy(value)
        for key, value in study.document.data.items()
        if key not in ("claims", "couple")
    }
    if output.absolute().parent != file.folder:
        anchor_files(data, file.folder)
    basis = "predicted constants" if all(f.predicted for f in found.forecasts) else "a pilot run"
    summary = (
        f"for a root-mean-square error of {arguments.tolerance:g} in each "
        f"{'' if found.unbiased else 'extrapolated '}mean, from {basis}.",
        f"Expected time in kernels: {duration(seconds)} of one core.",
    )
    write_text(
        output,
        f"{_HEADER} {summary[0]}\n# "
        f"{summary[1]}\n{as_yaml(data | {'schemes': [scheme]} | settings)}",
    )
    print(f"\nCheapest: {found.method.key.label}, {summary[0]}\n{summary[1]}")
    if verdict := _adjust_or_extrapolate(options):
        print(verdict)
    print(f"Wrote {output}. Run it with:\n  ergostep run {shlex.quote(str(output))}")


def _adjust_or_extrapolate(options: list[tuple[float, MethodForecast, dict[str, Any]]]) -> str:
    ranked = sorted(options, key=lambda option: -option[0])
    best = {found.unbiased: (found.method.key.label, seconds) for seconds, found, _ in ranked}
    return comparison(best[True], best[False]) if len(best) == 2 else ""


def _built_in(study: ModelStudy) -> list[Method]:
    found = []
    for scheme in SCHEMES.values():
        for noise in ("gaussian", "three_point"):
            with suppress(NotApplicable, FormulaError), at_most(10 * limits.KERNEL_OPERATIONS):
                found.append(scheme.apply(study.seen_by(scheme).model, noise))
    return found


def _gap(study: ModelStudy) -> float:
    """NaN if it is not known. Raises RunError if no run can give a trusted result."""
    found = find_reference(study.model, list(study.quantities.values()), study.wants_reference)
    for (name, quantity), value in zip(study.quantities.items(), found.values, strict=True):
        phi, name = quantity.function, name if name in study.observables else "an observable"
        status = value.status if value.status.faults_model else tail_status(study.model, phi)
        if status != OK:
            raise RunError(
                f"{study.file.origin}: no run can reach that error for {name}. {status}."
            )
    return found.solution.spectral_gap if found.solution else math.nan


def _options(
    study: ModelStudy, tolerance: float
) -> Iterator[tuple[float, MethodForecast, dict[str, Any]]]:
    gap = _gap(study)
    with TemporaryDirectory() as cache:
        for method in study.methods:
            try:
                found = forecast_method(study, method, gap, Path(cache))
                if not found.forecasts:
                    raise Unavailable(Cause.CONSTANT, "no observable varies")
                choose = single_step if found.unbiased else cheapest_design
                design = choose(found.forecasts, found.largest_step, tolerance)
                if design is None:
                    raise Unavailable(
                        Cause.TOO_COSTLY, "its bias stays too large at every step tried"
                    )
                seconds, settings = _settings(found, design, gap)
            except Unavailable as reason:
                print(f"{method.key.label}: {reason}")
                continue
            shown = ", ".join(f"{key} {value}" for key, value in settings.items())
            print(f"{method.key.label}: {duration(seconds)}, with {shown}", flush=True)
            yield seconds, found, settings


def _settings(found: MethodForecast, design: Design, gap: float) -> tuple[float, dict[str, Any]]:
    """Enough replicas for an error bar and for parallel jobs, each long next to its burn-in."""
    burn_in = float(f"{max(found.burn_in, RELAXATIONS / gap if gap > 0 else 0.0):.3g}")
    shortest = max(10 * burn_in, 100 * design.steps[0])
    wanted = max(256, min(design.work / found.steps_per_second, limits.REPLICAS))
    replicas = 2 ** max(2, int(math.log2(max(1, min(wanted, design.time / shortest)))))
    time = float(f"{max(design.time / replicas, shortest / 2):.3g}")
    if time / design.steps[-1] > limits.STEPS_PER_REPLICA:
        raise Unavailable(Cause.TOO_COSTLY, "it would take more steps than a study may have")
    seconds = (
        max(replicas, 16) * (time + burn_in) * float(sum(1 / design.steps)) / found.steps_per_second
    )
    return seconds, {
        "steps": design.steps.tolist(),
        "time": time,
        "burn_in": burn_in,
        "replicas": replicas,
    }
