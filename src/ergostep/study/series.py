"""The `series` of a study, with the column of each observable in each file."""

import re
from pathlib import Path

from ergostep import limits
from ergostep.engines.reader import Reader, find_column, open_series
from ergostep.errors import StudyError
from ergostep.records import MethodKey
from ergostep.study.document import Document
from ergostep.study.schema import SeriesSpec
from ergostep.study.study import SeriesFile, SeriesStudy, StudyFile

_CLOCK = re.compile(
    r"(t|time|step|timestep|frame|index|__index_level_0__|speed(?= \(ns/day)|elapsed time|cpu)"
    r"\s*([(\[].*)?",
    re.IGNORECASE,
)


def resolve_series(study_file: StudyFile, document: Document, spec: SeriesSpec) -> SeriesStudy:
    wanted, files = dict(spec.observables), {}
    steps: dict[str, float] = {}
    for i, entry in enumerate(spec.series):
        place = ("series", i)
        document.require_label(place, entry.scheme)
        path = (study_file.folder / Path(entry.file).expanduser()).resolve()
        if path in files:
            raise document.error(
                place, f"lists {entry.file} again, which would count it twice. Delete one."
            )
        try:
            reader = open_series(path)
        except StudyError as error:
            raise document.error(place, str(error)) from None
        wanted = wanted or _all_columns(document, reader)
        columns = []
        for name, column in wanted.items():
            document.require_label(("observables", name), name)
            try:
                columns.append(find_column(reader, column))
            except LookupError as error:
                raise document.error(
                    ("observables", name) if spec.observables else place, str(error)
                ) from None
        step = steps.setdefault(f"{entry.step:.13e}", entry.step)
        key = MethodKey(entry.scheme, "unknown")
        files[path] = SeriesFile(path, key, step, entry.interval or step, tuple(columns))
    return SeriesStudy(
        file=study_file,
        document=document,
        burn_in=spec.burn_in,
        confidence=spec.confidence,
        written=spec,
        observables=list(wanted),
        files=list(files.values()),
        declared_order=spec.order,
    )


def _all_columns(document: Document, reader: Reader) -> dict[str, str]:
    columns = {
        name or f"column {i}": name or str(i)
        for i, (name, numeric) in enumerate(zip(reader.names, reader.numeric, strict=True), 1)
        if numeric and not _CLOCK.fullmatch(name) and (name or i > 1 or not any(reader.names))
    }
    if not 0 < len(columns) <= limits.OBSERVABLES:
        raise document.error(
            ("observables",),
            f"is needed, since {reader.path.name} has {len(columns)} columns to average.",
        )
    return columns
