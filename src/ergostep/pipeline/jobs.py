"""The jobs that a set of studies needs, and the files that join them.

Whatever is costly lives under `work/` at a path made from all that it depends on. So it is
reused exactly when it can be, and no record of earlier runs is needed to tell.
"""

import math
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import ergostep
from ergostep import limits
from ergostep.backends.numba.kernel import Kernel
from ergostep.errors import StudyError
from ergostep.files import digest
from ergostep.formula.expression import fingerprint
from ergostep.pipeline.shards import shard_seconds, shard_size, tile
from ergostep.sources.chains.run import Run
from ergostep.sources.simulator import EngineRun
from ergostep.stages.pilots.choices import piloted, replanned
from ergostep.storage.legacy.archive import Archive
from ergostep.study.load import data_files, points_of, read_files, resolve
from ergostep.study.runs import ladders_of
from ergostep.study.study import AnyStudy, ModelStudy, SeriesStudy, StudyFile

_SCOPES = ("model", "study")


@cache
def _code_digest() -> str:
    """Analyses are redone after any change to the package. Simulations follow their meaning."""
    files = sorted(Path(ergostep.__file__).parent.rglob("*"))
    return digest([f.read_bytes() for f in files if f.suffix in (".py", ".html", ".css")])


def _stamp(name: str, scope: str, settings: object) -> str:
    return f"work/stamps/{digest(name, scope)}/{digest(settings, _code_digest())}"


@dataclass
class Entry:
    """One study's share of the jobs. Paths start from the output folder."""

    study: AnyStudy
    shards: dict[str, list[str]] = field(default_factory=dict)
    """Each run's files, by the run's name."""
    methods: list[str] = field(default_factory=list)
    """A folder for each method's exact results."""
    claims: list[str] = field(default_factory=list)
    """A folder for each claim."""

    @property
    def outcomes(self) -> list[str]:
        """A file for each run of a simulator."""
        runs = self.study.runs if isinstance(self.study, SeriesStudy) else []
        return [str(run.folder / "outcome.json") for run in runs]

    def stamp(self, scope: str) -> str:
        """A file whose name changes with the settings that a stage depends on."""
        study_file, spec = self.study.file, self.study.written
        settings: list[Any] = [study_file.text, study_file.choices]
        if self.outcomes:
            settings += self.outcomes
        elif isinstance(self.study, SeriesStudy):
            stats = [(file.path, file.path.stat()) for file in self.study.files]
            settings += [(path, stat.st_size, stat.st_mtime_ns) for path, stat in stats]
        elif scope == "model":
            settings = [
                spec.model_dump(include={"model", "observables", "start", "reference", "seed"}),
                fingerprint(self.study.model.drift),
                [(h.observable, h.edges.tolist()) for h in self.study.histograms],
            ]
        return _stamp(study_file.name, scope, [*settings, data_files(study_file)])


class Jobs:
    def __init__(
        self,
        study_files: Sequence[StudyFile],
        folder: Path = Path(),
        seconds: float | None = None,
        say: Callable[[str], object] | None = None,
    ) -> None:
        """`seconds` is how long a shard should take, if it is not to be chosen.

        With `say`, pilots that have not been run yet are, and it is told of each.
        """
        self.folder = folder
        self.archive = Archive(folder / "work")
        self.entries: dict[str, Entry] = {}
        self.sweeps: dict[str, list[StudyFile]] = {}
        self.runs: dict[str, tuple[Run, ModelStudy]] = {}
        """By the name of the folder that holds its shards."""
        self.kernels: dict[str, tuple[Kernel, int]] = {}
        self.parts: dict[str, tuple[ModelStudy, Any]] = {}
        """The study behind a method's or a claim's folder, with the method's index or the claim."""
        self.engine_runs: dict[str, EngineRun] = {}
        self.names = [study_file.stem for study_file in study_files]
        self.shard_seconds: dict[str, float] = {}
        """A rough time for each shard, by its path."""
        for study_file in study_files:
            points = [piloted(point, folder / "work", say) for point in points_of(study_file)]
            points = list(map(self._as_stored, points))
            if points[0].point:
                self.sweeps[alias(study_file.stem)] = points
            for point in points:
                entry = self.entries[alias(point.name)] = Entry(resolve(point))
                if isinstance(entry.study, ModelStudy):
                    self._add_shards(entry, entry.study, seconds, len(points))
                    self._add_parts(entry, entry.study)
                else:
                    self.engine_runs |= {run.name: run for run in entry.study.runs}

    def _as_stored(self, file: StudyFile) -> StudyFile:
        """Release 0.2.0 wrote a model out for all schemes if one needed that. Its runs are kept."""
        study = resolve(file)
        if not (isinstance(study, ModelStudy) and study.written_out and self.archive.folders):
            return file
        earlier = file.choosing(written_out=True)
        return max(file, earlier, key=self._stored_runs)

    def _stored_runs(self, file: StudyFile) -> int:
        study = resolve(file)
        assert isinstance(study, ModelStudy)
        runs = [run for ladder in ladders_of(study).values() for run in ladder.runs]
        return sum(map(self.archive.has_begun, runs))

    def require_no_commands(self) -> None:
        """Study files are passed around, so their commands run only when the user says so."""
        for study in (entry.study for entry in self.entries.values()):
            if isinstance(study, SeriesStudy) and study.runs:
                commands = "".join(f"\n    {shlex.join(words)}" for words in study.runs[0].commands)
                raise StudyError(
                    f"{study.file.origin}: this study runs a program on your computer:{commands}\n"
                    "  Read it and its inputs. If you trust them, add --allow-commands (in Python, "
                    "allow_commands=True; to Snakemake, --config allow_commands=true)."
                )

    @classmethod
    def from_config(cls, config: Mapping[str, Any], fallback: Path) -> "Jobs":
        """A study's path starts from the working folder, or else from `fallback`."""
        listed = config["studies"]
        paths = map(Path, [listed] if isinstance(listed, str) else listed)
        found = [p if p.exists() or not (fallback / p).exists() else fallback / p for p in paths]
        # `ergostep run` hands over the texts that it read, so that a later edit changes no job.
        files = [StudyFile.unpacked(packed) for packed in config.get("texts", [])] or read_files(
            found
        )
        seconds = config.get("shard_seconds")
        jobs = cls(files, seconds=float(seconds) if seconds else None, say=print)
        if str(config.get("allow_commands")).casefold() != "true":
            jobs.require_no_commands()
        return jobs

    def _add_shards(
        self, entry: Entry, study: ModelStudy, seconds: float | None, points: int
    ) -> None:
        runs = [pair for ladder in ladders_of(study).values() for pair in ladder.all_runs]
        seconds = seconds or shard_seconds(points * sum(n * run.seconds for run, n in runs))
        sizes = [shard_size(run, seconds) for run, _ in runs]
        count = sum(math.ceil(n / size) for (_, n), size in zip(runs, sizes, strict=True))
        if (count := count + len(self.shard_seconds)) > limits.JOBS:
            raise study.document.error(
                ("replicas",),
                f"makes {count:,} jobs, more than the limit of {limits.JOBS:,}. Lower replicas or "
                "time, or raise --shard-seconds.",
            )
        for (run, replicas), size in zip(runs, sizes, strict=True):
            name = self.archive.folder(run)
            self.runs.setdefault(name, (replace(run, released=name != run.name), study))
            self.kernels.setdefault(run.kernel.name, (run.kernel, min(size, replicas)))
            place = f"work/shards/{name}"
            spans = tile(self.folder / place, replicas, size)
            paths = {f"{place}/{a}-{b}.parquet": max(b - a, 8) * run.seconds for a, b in spans}
            entry.shards[run.name] = list(paths)
            self.shard_seconds |= paths

    def _add_parts(self, entry: Entry, study: ModelStudy) -> None:
        common = study.written.model_dump(
            include={"model", "observables", "start", "reference"}
        ) | {"steps": study.steps}
        common["data"] = data_files(study.file)
        for i, method in enumerate(study.methods):
            # Whether sums are written out decides the last digits.
            layout = fingerprint(method.chain.model.drift)
            scheme = study.written_scheme(method).model_dump()
            name = digest(common, layout, scheme, _code_digest())
            self.parts[name] = study, i
            entry.methods.append(f"work/methods/{name}")
        settings = study.written.model_dump(include={"schemes", "seed"})
        for claim in dict.fromkeys(study.claims):
            name = digest(study.name, common, settings, claim, _code_digest())
            self.parts[name] = study, claim
            entry.claims.append(f"work/claims/{name}")

    def repeats(self) -> Counter[str]:
        """Each reason why a run that may be stored is to be simulated again, and for how many."""
        reasons = (self.archive.why_again(run, self.runs) for run, _ in self.runs.values())
        return Counter(filter(None, reasons))

    def sweep_stamps(self, sweep: str) -> list[str]:
        """They displace those of a plain study with this name, whose tables the sweep replaces."""
        study_file = self.sweeps[sweep][0]
        return [_stamp(study_file.stem, scope, study_file.text) for scope in _SCOPES]

    def replan(self) -> bool:
        """Once the jobs are done: whether a study that plans itself has chosen to go on."""
        going_on = False
        for study in (entry.study for entry in self.entries.values()):
            if isinstance(study, ModelStudy) and study.plan:
                from ergostep.stages.pilots.planning import (
                    next_plan,  # It needs SciPy, which is slow to load.
                )
                from ergostep.storage.tables import Tables

                if plan := next_plan(study, Tables(self.folder / "results" / study.name)):
                    replanned(study, plan, self.folder / "work")
                    going_on = True
        return going_on

    def stamps(self) -> list[str]:
        own = [entry.stamp(scope) for entry in self.entries.values() for scope in _SCOPES]
        return own + [stamp for sweep in self.sweeps for stamp in self.sweep_stamps(sweep)]


def alias(name: str) -> str:
    """Snakemake reads {word} and <word> in a path as variables, and has no escape.

    On a cluster it also splits a job's name at commas, and passes it through a shell. So it reaches
    the folders of a study with such a name through hidden links.
    """
    stem, slash, point = name.partition("/")
    return name if set(stem).isdisjoint("{}<>,:%$`'\"\\") else f".{digest(stem)}{slash}{point}"


def link_aliases(stems: Iterable[str]) -> None:
    for stem in (stem for stem in stems if alias(stem) != stem):
        for parent in map(Path, ("results", "reports")):
            (parent / stem).mkdir(parents=True, exist_ok=True)
            if not (parent / alias(stem)).is_symlink():
                (parent / alias(stem)).symlink_to(stem)


def any_of(names: Iterable[str]) -> str:
    """A wildcard constraint for exactly these names, with nothing in it that Snakemake parses."""
    escaped = ("".join(c if c.isalnum() else f"\\U{ord(c):08x}" for c in name) for name in names)
    return "|".join(escaped) or "\\x00"
