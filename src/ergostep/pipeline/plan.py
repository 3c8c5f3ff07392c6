"""The jobs that a set of studies needs, and the files that join them.

Whatever is costly lives under `work/` at a path made from all that it depends on. So it is
reused exactly when it can be, and no record of earlier runs is needed to tell.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import ergostep
from ergostep.files import digest
from ergostep.pipeline.names import alias
from ergostep.pipeline.shards import shard_seconds, shard_size, tile
from ergostep.resolve.load import points_of, read_sources, resolve
from ergostep.resolve.runs import ladders_of
from ergostep.resolve.study import ModelStudy, SeriesStudy, Source, Study
from ergostep.simulate.kernel import Kernel
from ergostep.simulate.run import Run
from ergostep.study import limits

_SCOPES = ("model", "study")


@cache
def _code_digest() -> str:
    """Analyses are redone after any change to the package. Simulations follow their kernel."""
    files = sorted(Path(ergostep.__file__).parent.rglob("*"))
    return digest([f.read_bytes() for f in files if f.suffix in (".py", ".html", ".css")])


def _stamp(name: str, scope: str, settings: object) -> str:
    return f"work/stamps/{digest(name, scope)}/{digest(settings, _code_digest())}"


@dataclass
class Entry:
    """One study's share of the plan. Paths start from the output folder."""

    study: Study
    shards: dict[str, list[str]] = field(default_factory=dict)
    """Each run's files, by the run's name."""
    methods: list[str] = field(default_factory=list)
    """A folder for each method's exact results."""
    claims: list[str] = field(default_factory=list)
    """A folder for each claim."""

    def stamp(self, scope: str) -> str:
        """A file whose name changes with the settings that a stage depends on."""
        source, spec = self.study.source, self.study.spec
        settings: list[Any] = [source.text]
        if isinstance(self.study, SeriesStudy):
            stats = [(file.path, file.path.stat()) for file in self.study.files]
            settings += [(path, stat.st_size, stat.st_mtime_ns) for path, stat in stats]
        elif scope == "model":
            settings = [
                spec.model_dump(include={"model", "observables", "start", "reference", "seed"})
            ]
        return _stamp(source.name, scope, settings)


class Plan:
    def __init__(
        self, sources: Sequence[Source], folder: Path = Path(), seconds: float | None = None
    ) -> None:
        """`seconds` is how long a shard should take, if it is not to be chosen."""
        self.folder = folder
        self.entries: dict[str, Entry] = {}
        self.sweeps: dict[str, list[Source]] = {}
        self.runs: dict[str, tuple[Run, ModelStudy]] = {}
        self.kernels: dict[str, tuple[Kernel, int]] = {}
        self.parts: dict[str, tuple[ModelStudy, Any]] = {}
        """The study behind a method's or a claim's folder, with the method's index or the claim."""
        self.names = [source.stem for source in sources]
        self.shard_count = 0
        for source in sources:
            points = points_of(source)
            if points[0].point:
                self.sweeps[alias(source.stem)] = points
            for point in points:
                entry = self.entries[alias(point.name)] = Entry(resolve(point))
                if isinstance(entry.study, ModelStudy):
                    self._add_shards(entry, entry.study, seconds, len(points))
                    self._add_parts(entry, entry.study)

    @classmethod
    def from_config(cls, config: Mapping[str, Any], fallback: Path) -> "Plan":
        """A study's path starts from the working folder, or else from `fallback`."""
        listed = config["studies"]
        paths = map(Path, [listed] if isinstance(listed, str) else listed)
        found = [p if p.exists() or not (fallback / p).exists() else fallback / p for p in paths]
        seconds = config.get("shard_seconds")
        return cls(read_sources(found), seconds=float(seconds) if seconds else None)

    def _add_shards(
        self, entry: Entry, study: ModelStudy, seconds: float | None, points: int
    ) -> None:
        replicas = study.spec.replicas
        runs = [run for ladder in ladders_of(study).values() for run in ladder.runs]
        seconds = seconds or shard_seconds(points * replicas * sum(run.seconds for run in runs))
        sizes = [shard_size(run, seconds) for run in runs]
        self.shard_count += sum(math.ceil(replicas / size) for size in sizes)
        if self.shard_count > limits.JOBS:
            raise study.document.error(
                ("replicas",),
                f"makes {self.shard_count:,} jobs, more than the limit of {limits.JOBS:,}. Lower "
                "replicas or time, or raise --shard-seconds.",
            )
        for run, size in zip(runs, sizes, strict=True):
            self.runs.setdefault(run.name, (run, study))
            self.kernels.setdefault(run.kernel.name, (run.kernel, min(size, replicas)))
            place = f"work/shards/{run.name}"
            spans = tile(self.folder / place, replicas, size)
            entry.shards[run.name] = [f"{place}/{first}-{stop}.parquet" for first, stop in spans]

    def _add_parts(self, entry: Entry, study: ModelStudy) -> None:
        common = study.spec.model_dump(
            include={"model", "observables", "start", "steps", "reference"}
        )
        for i, method in enumerate(study.methods):
            name = digest(common, method.spec.model_dump(), _code_digest())
            self.parts[name] = study, i
            entry.methods.append(f"work/methods/{name}")
        settings = study.spec.model_dump(include={"schemes", "seed"})
        for claim in dict.fromkeys(study.spec.claims):
            name = digest(study.source.name, common, settings, claim, _code_digest())
            self.parts[name] = study, claim
            entry.claims.append(f"work/claims/{name}")

    def sweep_stamps(self, sweep: str) -> list[str]:
        """They displace those of a plain study with this name, whose tables the sweep replaces."""
        source = self.sweeps[sweep][0]
        return [_stamp(source.stem, scope, source.text) for scope in _SCOPES]

    def stamps(self) -> list[str]:
        own = [entry.stamp(scope) for entry in self.entries.values() for scope in _SCOPES]
        return own + [stamp for sweep in self.sweeps for stamp in self.sweep_stamps(sweep)]
