"""What must be simulated before a study's jobs are known. It is kept in `work/pilots/`."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from ergostep.files import digest, read_record, write_record
from ergostep.study.load import data_files, resolve
from ergostep.study.runs import unsolved
from ergostep.study.study import ModelStudy, Plan, StudyFile

_VERSION = 1
"""Raise it when a stored choice would come to mean something else."""


def needs_pilot(study: object) -> bool:
    return isinstance(study, ModelStudy) and (study.plans_itself or bool(unsolved(study)))


def record_of(study: ModelStudy, work: Path) -> Path:
    """More time, more replicas or a finer step keep a fit, and so the runs that were made with
    it."""
    spec = study.written
    settings = spec.model_dump(exclude={"sweep", "claims"})
    if not study.plans_itself:
        settings = spec.model_dump(
            include={"model", "observables", "schemes", "start", "seed", "reference", "histograms"}
        )
        settings["step"] = study.steps[0]
    means = study.couple, study.control_variates
    return work / "pilots" / f"{digest(settings, means, data_files(study.file), _VERSION)}.json"


def piloted(
    file: StudyFile, work: Path | None, say: Callable[[str], object] | None = lambda text: None
) -> StudyFile:
    """With its choices, from `work` if they are there. Without `say`, no pilot is run."""
    study = resolve(file)
    if not (isinstance(study, ModelStudy) and needs_pilot(study)):
        return file
    if (choices := read_record(record_of(study, work)) if work else None) is None:
        if say is None:
            return file
        say(f"{file.name}: running a pilot.")
        choices = _choices(study, work and work / "kernels")
        if work:
            write_record(record_of(study, work), choices)
    return file.choosing(**choices)


def _choices(study: ModelStudy, cache: Path | None) -> dict[str, object]:
    # They need SciPy, which is slow to load.
    from ergostep.stages.pilots.fitting import fit_controls
    from ergostep.stages.pilots.planning import first_plan, first_steps

    if not study.plans_itself:
        return {"fits": fit_controls(study, study.steps[0] / 2, cache)}
    top, burn_in = first_steps(study, cache)
    fits = fit_controls(study, (study.written.steps or [top])[0] / 2, cache)
    return {
        "fits": fits,
        "plan": asdict(first_plan(study.choosing(fits=fits), top, burn_in, cache)),
    }


def replanned(study: ModelStudy, plan: Plan, work: Path | None) -> StudyFile:
    file = study.file.choosing(plan=asdict(plan))
    if work:
        choices = json.loads(file.choices)
        choices.pop("written_out", None)  # That follows the stored runs, and not a pilot.
        write_record(record_of(study, work), choices)
    return file
