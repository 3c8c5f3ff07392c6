"""The runs of a study: a kernel for each method, at each step."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ergostep.model.expression import Expr, walk
from ergostep.resolve.study import Key, Method, ModelStudy
from ergostep.schemes.control import controlled
from ergostep.simulate.codegen import generate
from ergostep.simulate.run import Run, count_steps
from ergostep.study import limits


@dataclass(frozen=True)
class Ladder:
    """One method's runs, from the largest step down."""

    runs: list[Run]
    summands: dict[str, int]
    """Each observable's place among the kernel's sums."""


@lru_cache(maxsize=2 * limits.SWEEP_POINTS)
def ladders_of(study: ModelStudy) -> dict[Key, Ladder]:
    psi = _psi(study) if study.spec.control_variates else {}
    return {method.key: _ladder(study, method, psi) for method in study.methods}


def has_grid(study: ModelStudy) -> bool:
    return study.spec.reference and study.model.dimension <= limits.GRID_DIMENSION


def _ladder(study: ModelStudy, method: Method, psi: dict[str, Expr]) -> Ladder:
    spec, step = study.spec, method.step
    summands = {
        name: controlled(step, o.function, psi[name], method.declared_order)
        if name in psi
        else step.observe([o.function])[0]
        for name, o in study.observables.items()
    }
    # In an order of their own, so that renaming or reordering observables changes no kernel.
    distinct = sorted(set(summands.values()), key=lambda expr: expr.rank)
    if (size := len(walk([*step.next_state, *distinct]))) > limits.KERNEL_OPERATIONS:
        raise study.document.error(
            ("observables",),
            f"take a step to {size:,} operations, more than the limit of "
            f"{limits.KERNEL_OPERATIONS:,}.",
        )
    kernel = generate(step, distinct)
    scheme = [x.rank for x in step.next_state] if method.spec.stages else method.scheme.name
    rule: Literal["gap", "pilot"] = "gap" if has_grid(study) else "pilot"
    runs = [
        Run(
            kernel,
            study.start,
            stream=f"{spec.seed} {scheme} {method.spec.noise} {h!r}",
            step=h,
            steps=count_steps(spec.time, h),
            burn=rule if spec.burn_in is None else count_steps(spec.burn_in, h),
        )
        for h in spec.steps
    ]
    return Ladder(runs, {name: distinct.index(expr) for name, expr in summands.items()})


def _psi(study: ModelStudy) -> dict[str, Expr]:
    """The user's own where given. Without a reference, the other observables go uncontrolled."""
    from ergostep.reference.fit import fit_psi  # It needs SciPy, which is slow to load.
    from ergostep.reference.refine import Unavailable

    given = {name: o.psi for name, o in study.observables.items() if o.psi is not None}
    wanted = {
        name: o.function
        for name, o in study.observables.items()
        if name not in given and not study.model.is_constant([o.function])
    }
    try:
        if wanted and not study.spec.reference:
            raise Unavailable("`reference` is false")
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
