"""What an experiment works with: one method, the first observable, and what is known of both."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ergostep.claims.verdict import Curve, Finding
from ergostep.estimate.powers import is_present
from ergostep.model.expression import Expr
from ergostep.reference.fit import fit_psi
from ergostep.reference.refine import Unavailable
from ergostep.resolve.study import Method, ModelStudy
from ergostep.schemes.control import controlled
from ergostep.simulate.batch import Batch, batches
from ergostep.simulate.codegen import generate
from ergostep.simulate.kernel import Kernel
from ergostep.simulate.run import count_steps
from ergostep.tables import read_rows

Results = Iterator[Finding | Curve]


class Bench:
    def __init__(
        self, study: ModelStudy, method: Method, results: Path, cache: Path, seconds: float
    ) -> None:
        """`seconds` is about how long one simulation may take."""
        self.study, self.method, self.cache, self.seconds = study, method, cache, seconds
        self.model, self.step = study.model, method.step
        self.observable, self.phi = next(iter(study.observables)), study.functions[0]
        self.observed = method.step.observe([self.phi])[0]
        self.steps = np.array(study.spec.steps)
        self.reference = read_rows(results, "reference")[0]
        self.standing = read_rows(results, "model")[0]
        key = (*method.key, self.observable)
        self.exact, self.expansion = (
            [
                r
                for r in read_rows(results, name)
                if (r["scheme"], r["noise"], r["observable"]) == key
            ]
            for name in ("exact", "expansion")
        )

    def known(self, column: str) -> float:
        if math.isnan(self.reference[column]):
            raise Unavailable(f"no reference: {self.reference['status']}")
        return self.reference[column]

    @property
    def relaxation(self) -> float:
        return 1 / self.known("spectral_gap")

    def require_exact(self) -> None:
        if failed := next((row for row in self.exact if math.isnan(row["bias"])), None):
            raise Unavailable(f"no exact bias: {failed['status']}")

    @property
    def biases(self) -> np.ndarray:
        """The exact bias at each step."""
        self.require_exact()
        return np.array([row["bias"] for row in self.exact])

    @property
    def declared_order(self) -> int:
        return self.method.declared_order or 1

    @property
    def powers(self) -> list[int]:
        """Those that the expansion finds in the bias."""
        return [r["power"] for r in self.expansion if is_present(r["coefficient"], r["error"])]

    @property
    def order(self) -> int:
        """The declared order, or a higher one that the expansion finds for this observable."""
        return max(self.declared_order, min(self.powers, default=0))

    @cached_property
    def psi(self) -> Expr:
        self.known("mean")
        return fit_psi(self.model, [self.phi], 1e-7)[0]

    def controlled(self, phi: Expr, psi: Expr) -> Expr:
        return controlled(self.step, phi, psi, self.declared_order)

    def kernel(self, summands: Sequence[Expr], *, decreasing: bool = False) -> Kernel:
        return generate(self.step, summands, decreasing=decreasing)

    def affordable(self, kernel: Kernel, steps: float, most: int, least: int = 64) -> int:
        """How many replicas of this many steps fit in the time, in whole batches."""
        count = self.seconds / (kernel.seconds * steps)
        if count < least / 8:
            raise Unavailable("too costly: the model mixes too slowly for this experiment's time")
        return int(min(max(count, least), most)) // 64 * 64

    def batches(self, kernel: Kernel, replicas: int, tag: object) -> Iterator[Batch]:
        key = f"{self.study.spec.seed} {self.method.key} {kernel.name} {tag}"
        return batches(kernel, self.cache, self.study.start, key, replicas)

    def sums(
        self,
        kernel: Kernel,
        h: float,
        edges: Sequence[int] | np.ndarray,
        replicas: int,
        decay: float = 0.0,
    ) -> np.ndarray:
        """Indexed [replica, summand, block]. The edges count steps, and start at 0."""
        parts = []
        for batch in self.batches(kernel, replicas, (float(h), int(edges[-1]), len(edges))):
            parts.append(batch.advance(np.array(edges), h, decay))
            if batch.faults[0].any():
                raise Unavailable(f"diverged: some replicas were lost at the step {h:g}")
        return np.concatenate(parts)[:replicas]

    def means(
        self, kernel: Kernel, h: float, burn_in: float, time: float, replicas: int
    ) -> np.ndarray:
        """Each replica's time average, indexed [replica, summand]."""
        burn, steps = count_steps(burn_in, h), max(1, count_steps(time, h))
        return self.sums(kernel, h, [0, burn, burn + steps], replicas)[..., 1] / steps
