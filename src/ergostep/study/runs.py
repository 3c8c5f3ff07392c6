"""The runs of a study: a kernel for each method, at each step."""

import itertools
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

from ergostep import limits
from ergostep.formula.expression import Expr, walk
from ergostep.quantities.derived import Shift
from ergostep.records import MethodKey
from ergostep.schemes.chain import ACCEPTED, Chain
from ergostep.schemes.scheme import Method
from ergostep.simulate.codegen import generate
from ergostep.simulate.run import Run, count_steps
from ergostep.status import Cause, Unavailable
from ergostep.study.study import ModelStudy


@dataclass(frozen=True)
class Ladder:
    """One method's runs, from the largest step down."""

    chain: Chain
    """With an accumulator for each observable, under its name."""
    runs: list[Run]
    shifted: dict[Shift, "Ladder"] = field(default_factory=dict)
    """At other values of the parameters, with the same draws."""

    @property
    def all_runs(self) -> list[Run]:
        return [run for ladder in (self, *self.shifted.values()) for run in ladder.runs]


@lru_cache(maxsize=2 * limits.SWEEP_POINTS)
def ladders_of(study: ModelStudy) -> dict[MethodKey, Ladder]:
    shifts = dict.fromkeys(a.shift for d in study.derived.values() for a in d.atoms.values())
    psi = {s: _psi(study.at(s)) if study.control_variates else {} for s in {(), *shifts}}
    ladders = {method.key: _ladder(study, method, psi[()]) for method in study.methods}
    for method, shift in itertools.product(study.methods, filter(None, shifts)):
        own, there = ladders[method.key], study.at(shift)
        other = _ladder(there, there.method_like(method), psi[shift])
        pairs = zip(other.runs, own.runs, strict=True)
        runs = [replace(run, stream=lead.stream, lead=lead) for run, lead in pairs]
        own.shifted[shift] = replace(other, runs=runs)
    return ladders


def has_grid(study: ModelStudy) -> bool:
    return study.wants_reference and study.model.dimension <= limits.GRID_DIMENSION


def _ladder(study: ModelStudy, method: Method, psi: dict[str, Expr]) -> Ladder:
    named = [(name, q.accumulator(method, psi.get(name))) for name, q in study.quantities.items()]
    # In an order of their own, so that renaming or reordering observables changes no run.
    named.sort(key=lambda pair: pair[1].rank)
    for histogram in study.histograms:
        named += zip(
            histogram.below, method.chain.observe([*histogram.below.values()]), strict=True
        )
    named += [(ACCEPTED, accepted)] if (accepted := method.chain.accepted) else []
    chain = method.chain.accumulating(dict(named))
    if (size := len(walk([*chain.updates, *chain.summed]))) > limits.KERNEL_OPERATIONS:
        raise study.document.error(
            ("observables",),
            f"take a step to {size:,} operations, more than the limit of "
            f"{limits.KERNEL_OPERATIONS:,}.",
        )
    kernel = generate(chain)
    scheme = method.key.scheme if method.scheme.built_in else [x.rank for x in chain.updates]
    rule: Literal["gap", "pilot"] = "gap" if has_grid(study) else "pilot"
    period = study.model.period
    time = max(1, round(study.time / period)) * period if period else study.time
    series = sorted({chain.place(name) for name, q in study.quantities.items() if q.integrated})
    runs = [
        Run(
            kernel,
            chain.start(h),
            stream=f"{study.seed} {scheme} {method.noise} {h!r}",
            step=h,
            length=count_steps(time, h),
            burn=rule if study.burn_in is None else count_steps(study.burn_in, h),
            period=period,
            series=tuple(series),
        )
        for h in study.steps
    ]
    return Ladder(chain, runs)


def _psi(study: ModelStudy) -> dict[str, Expr]:
    """The user's own where given. Without a reference, the other observables go uncontrolled."""
    from ergostep.reference.fit import fit_psi  # It needs SciPy, which is slow to load.

    given = {name: o.psi for name, o in study.quantities.items() if o.psi is not None}
    wanted = {
        name: o.function
        for name, o in study.quantities.items()
        if name not in given and not o.along_path and not study.model.is_constant([o.function])
    }
    try:
        if wanted and not study.wants_reference:
            raise Unavailable(Cause.NOT_ASKED_FOR)
        if wanted and study.model.has_walls:
            raise Unavailable(Cause.UNRESOLVED, "it is not fitted between walls")
        # One at a time, so that each fit does not depend on the other observables.
        return given | {name: fit_psi(study.model, [phi])[0] for name, phi in wanted.items()}
    except Unavailable as reason:
        if given:
            return given
        raise study.document.error(
            ("control_variates",),
            f"need psi, which cannot be computed here ({reason}). Give an observable an "
            "approximate one, as in {formula: cos(x), psi: -cos(x)}.",
        ) from None
