"""One method at one step: its run and those at shifted parameters, as observables' averages."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ergostep.analysis.average import Average, Theory
from ergostep.analysis.coupled import Level
from ergostep.analysis.derived import Integral, estimate
from ergostep.quantities.histogram import Histogram
from ergostep.sources.chains.reduction import Reduction
from ergostep.sources.chains.run import Run
from ergostep.sources.chains.shard import Shard
from ergostep.stages.histogram import Bin, bins_of
from ergostep.study.runs import Ladder
from ergostep.study.study import ModelStudy


class Rung:
    def __init__(
        self,
        study: ModelStudy,
        ladder: Ladder,
        k: int,
        replicas: int,
        shards_of: Callable[[Run], tuple[Run, Iterable[Shard]]],
    ) -> None:
        """For the ladder's k-th step. `shards_of` may put a shorter run in the place of each."""
        self.study, self.ladders = study, {(): ladder, **ladder.shifted}
        jointly, self.reductions = (
            bool(study.derived or study.histograms or ladder.runs[k].path),
            {},
        )
        for shift, own in self.ladders.items():
            run, shards = shards_of(own.runs[k])
            self.reductions[shift] = Reduction(run, replicas, shards, jointly)
        self.main = self.reductions[()]
        self.seconds = sum(part.seconds for part in self.reductions.values())
        self.lost = next((part for part in self.reductions.values() if part.losses.count), None)
        """The first run that lost replicas."""
        self._integrals: dict[str, Integral] = defaultdict(Integral)

    def average(self, name: str, theory: Theory | None) -> Average:
        if (derived := self.study.derived.get(name)) is None:
            return self.main.average(self.ladders[()].chain.place(name), theory)
        atoms = [
            self.reductions[atom.shift].samples(
                self.ladders[atom.shift].chain.place(atom.name),
                self._integrals[atom.name] if atom.integral else None,
            )
            for atom in derived.atoms.values()
        ]
        main, (sums, counts) = self.main, self.main.joint
        integrals = any(atom.integral for atom in derived.atoms.values())
        share = 1.0 if integrals else len(sums) / main.replicas
        return estimate(derived, atoms, counts, main.run.step, main.burn_in, theory, share)

    def level(self, name: str, found: Average) -> Level | None:
        """What a coupled ladder needs of this step. None unless the observable's blocks vary."""
        main, centred = self.main, found.linear
        if name not in self.study.derived:
            centred = main.samples(self.ladders[()].chain.place(name)).centred
        if centred is None or not (found.chosen and found.estimate.std_error > 0):
            return None
        return Level.of(found.estimate, main.replicas, centred, main.joint[1])

    def bins(self, histogram: Histogram) -> Iterator[Bin]:
        main, places = self.main, list(map(self.ladders[()].chain.place, histogram.below))
        sums, counts = main.joint
        found = bins_of(histogram, np.moveaxis(sums[:, places], 1, 0), counts)
        if main.replicas == len(sums):
            return found
        shares = np.diff([main.moments[k].mean().mean for k in places]) / np.diff(histogram.edges)
        scale = (len(sums) / main.replicas) ** 0.5
        return (
            replace(bin_, density=share, std_error=scale * bin_.std_error)
            for bin_, share in zip(found, shares.tolist(), strict=True)
        )
