"""A whole study file's tables, in memory."""

import json
from collections import OrderedDict

from ergostep.errors import StudyError
from ergostep.files import digest
from ergostep.stages import inline
from ergostep.stages.claims import collect_claims, write_claim
from ergostep.stages.pilots.choices import piloted, replanned
from ergostep.stages.pilots.planning import next_plan
from ergostep.stages.sweep import write_sweep
from ergostep.storage.tables import Memory, Tables
from ergostep.study.load import data_files, points_of, resolve
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy, StudyFile

_KEPT_SOLVES = 16
_solves: OrderedDict[str, Memory] = OrderedDict()


def compute(file: StudyFile) -> Memory:
    results, points = Memory(), points_of(file)
    for point in points:
        (results / point.name).update(_tables(piloted(point, None)))
    if points[0].point:
        write_sweep(points, resolve(points[0]).provenance["seed"], results)
    return results / file.stem


def _tables(file: StudyFile) -> Memory:
    study, kept = resolve(file), inline.Kept()
    if isinstance(study, SeriesStudy) and study.runs:
        raise StudyError(
            f"{file.origin}: a simulator needs folders to run in. Use `run`, not `compute`."
        )
    while True:
        folder = _solved(study)
        if not isinstance(study, ModelStudy):
            inline.estimate(study, folder, None)
            return folder
        inline.estimate(study, folder, None, kept if study.plan else None)
        if not (plan := next_plan(study, Tables(folder))):
            break
        study = resolve(replanned(study, plan, None))
    if parts := [folder / claim for claim in dict.fromkeys(study.claims)]:
        for claim, part in zip(dict.fromkeys(study.claims), parts, strict=True):
            write_claim(study, claim, folder, None, part)
        collect_claims(parts, study.provenance, folder)
    return folder


def _solved(study: AnyStudy) -> Memory:
    """A loop over seeds, times or replicas solves only once."""
    if not isinstance(study, ModelStudy):
        inline.solve(study, folder := Memory())
        return folder
    settings = study.written.model_dump(
        exclude={"seed", "time", "replicas", "burn_in", "tolerance"}
    )
    key = digest(settings, study.steps, data_files(study.file))
    if key not in _solves:
        inline.solve(study, folder := Memory())
        _solves[key] = folder
        if len(_solves) > _KEPT_SOLVES:
            _solves.popitem(last=False)
    folder = Memory()
    for name, table in _solves[key].items():
        if not isinstance(table, Memory):
            about = json.loads(table.schema.metadata[b"ergostep"]) | study.provenance
            table = table.replace_schema_metadata({"ergostep": json.dumps(about)})
        folder[name] = table
    return folder
