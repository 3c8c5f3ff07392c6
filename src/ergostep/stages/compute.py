"""All of a study's tables, in this process and in memory."""

import json
from collections import OrderedDict

from ergostep.errors import StudyError
from ergostep.files import digest
from ergostep.sources.chains.memory import Kept
from ergostep.stages.order import CHECKING, ESTIMATING, SOLVING, run_stages
from ergostep.stages.pilots.choices import Choices
from ergostep.stages.sweep import write_sweep
from ergostep.stages.workspace import Workspace
from ergostep.storage.parquet import about_of
from ergostep.storage.tables import Memory
from ergostep.study.load import data_files, points_of, resolve
from ergostep.study.settings import Settings
from ergostep.study.study import Study

_KEPT_SOLVES = 16
_solves: OrderedDict[str, Memory] = OrderedDict()


def compute(settings: Settings) -> Memory:
    results = Memory()
    points = points_of(settings)
    for point in points:
        _compute_point(point, results / point.name)
    if points[0].point:
        write_sweep(points, results)
    return results / settings.stem


def _compute_point(settings: Settings, folder: Memory) -> None:
    if resolve(settings).runs:
        raise StudyError(
            f"{settings.origin}: a simulator needs folders to run in. Use `run`, not `compute`."
        )
    choices = Choices(None)
    kept = Kept()

    def run_round() -> list[tuple[Study, Memory]]:
        study = resolve(choices.piloted(settings))
        folder.update(_solved(study))
        run_stages(
            ESTIMATING, study, Workspace.within(folder, study, kept=kept if study.plan else None)
        )
        return [(study, folder)]

    ((study, _),) = choices.in_rounds(run_round)
    if study.claims:
        run_stages(CHECKING, study, Workspace.within(folder, study))


def _solved(study: Study) -> Memory:
    """A loop over seeds, times or replicas solves only once."""
    keys = study.written.model_dump(exclude={"seed", "time", "replicas", "burn_in", "tolerance"})
    name = digest(keys, study.steps, study.observables, data_files(study.settings))
    if name not in _solves:
        folder = Memory()
        run_stages(SOLVING, study, Workspace.within(folder, study))
        _solves[name] = folder
        if len(_solves) > _KEPT_SOLVES:
            _solves.popitem(last=False)
    tables = Memory(_solves[name])
    for key, table in _solves[name].items():
        if not isinstance(table, Memory):
            about = json.dumps(about_of(table) | study.provenance)
            tables[key] = table.replace_schema_metadata({"ergostep": about})
    return tables
