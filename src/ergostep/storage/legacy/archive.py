"""Finding a run's shards among those that this release and earlier ones have stored.

A run's folder is its name: its meaning and the version of the numerics. Release 0.1.0 named it by
the digest of a kernel's source instead. Such a folder is used where it lies, with that release's
blocks, if its kernel is the one that would be generated today. Nothing is moved or deleted.
"""

from collections.abc import Container
from functools import cache
from pathlib import Path

from ergostep.backends.numba.kernel import Kernel
from ergostep.files import digest
from ergostep.sources.chains import run as runs
from ergostep.sources.chains.run import Run

# Release 0.1.0's digest of its own vector code, under Python 3.11. Under another Python it differs,
# and the kernel is known by the listing that was saved under its name.
_RELEASED_RUNTIME = "e68b099cf5edb584"

MISCOMPILED = (
    "ergostep 0.2.0 compiled this model wrongly, so that members of a family saw neighbours that "
    "had already moved. Do not use the results that it gave"
)


def released_name(kernel: Kernel) -> str:
    """What release 0.1.0 called a kernel with this source."""
    return digest(_released_source(kernel), _RELEASED_RUNTIME)


def _released_source(kernel: Kernel) -> str:
    source = kernel.released_source or kernel.source
    return source.replace("ergostep.backends.numba.", "ergostep.simulate.")


def _settings(run: Run) -> tuple[object, ...]:
    """What release 0.1.0 named a run by, besides its kernel. It had no runs that need more."""
    more = run.period, run.series, run.lead, run.path
    return run.start, run.stream, run.step, run.length, run.burn, *["more"] * any(more)


class Archive:
    def __init__(self, work: Path) -> None:
        self.work = work
        self.folders = {path.name for path in work.glob("shards/*")}
        self._versions = dict(sorted(n.rsplit("-", 1) for n in self.folders if "-" in n))
        self._lineages = {name.partition("-")[0] for name in self.folders}
        released = any("-" not in name for name in self.folders)
        self._listings = [path.stem for path in work.glob("kernels/*.py")] if released else []
        self._candidates = cache(self._released_folders)

    def _released_folders(self, settings: tuple[object, ...]) -> dict[str, str]:
        """For each kernel that release 0.1.0 ran with these settings, the folder of that run."""
        names = {kernel: digest(kernel, *settings) for kernel in self._listings}
        return {kernel: name for kernel, name in names.items() if name in self.folders}

    def folder(self, run: Run) -> str:
        """Where under `shards/` the run's shards are, or are to go."""
        if run.name in self.folders:
            return run.name
        if (name := digest(released_name(run.kernel), *_settings(run))) in self.folders:
            return name
        source = _released_source(run.kernel).encode()
        for kernel, name in self._candidates(_settings(run)).items():
            if (self.work / "kernels" / f"{kernel}.py").read_bytes() == source:
                return name
        return run.name

    def has_begun(self, run: Run) -> bool:
        """Whether the run is stored, or one that differs only in its length."""
        return run.lineage in self._lineages or self.folder(run) in self.folders

    def why_again(self, run: Run, in_use: Container[str]) -> str | None:
        """If the run is new though an earlier version may have stored it: the reason."""
        if self.folder(run) in self.folders:
            return None
        if run.lineage != run.unmarked_lineage and run.unmarked_lineage in self._lineages:
            return MISCOMPILED
        if version := self._versions.get(run.meaning):
            return _other_numerics(version)
        if all(name in in_use for name in self._candidates(_settings(run)).values()):
            return None
        return (
            "those that ergostep 0.1.0 stored for the same scheme, step and seed ran another "
            "kernel, so the model, the observables or the arithmetic for them has changed"
        )


def _other_numerics(version: str) -> str:
    return (
        f"the stored ones were made by version {version} of the numerics, and this ergostep has "
        f"version {runs.NUMERICS}, whose samples differ"
    )
