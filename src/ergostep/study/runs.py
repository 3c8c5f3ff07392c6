"""The runs of a study: a kernel for each method, at each step."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ergostep import limits
from ergostep.formula.expression import Expr, walk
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


@lru_cache(maxsize=2 * limits.SWEEP_POINTS)
def ladders_of(study: ModelStudy) -> dict[MethodKey, Ladder]:
    psi = _psi(study) if study.control_variates else {}
    return {method.key: _ladder(study, method, psi) for method in study.methods}


def has_grid(study: ModelStudy) -> bool:
    return study.wants_reference and study.model.dimension <= limits.GRID_DIMENSION


def _ladder(study: ModelStudy, method: Method, psi: dict[str, Expr]) -> Ladder:
    named = [(name, q.accumulator(method, psi.get(name))) for name, q in study.quantities.items()]
    # In an order of their own, so that renaming or reordering observables changes no run.
    named.sort(key=lambda pair: pair[1].rank)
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
    runs = [
        Run(
            kernel,
            chain.start(h),
            stream=f"{study.seed} {scheme} {method.noise} {h!r}",
            step=h,
            length=count_steps(time, h),
            burn=rule if study.burn_in is None else count_steps(study.burn_in, h),
            period=period,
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
        if name not in given and not study.model.is_constant([o.function])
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
