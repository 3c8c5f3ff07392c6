"""How often the observed order's error covers the true order, on exact bias curves plus noise."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.ladders.order import observed_order
from ergostep.reference.scheme.law import scheme_law
from ergostep.reference.sde.collocation import solve_poisson
from ergostep.stages.laws import start_grid
from ergostep.status import OK
from tests import inline

_ORDERS = {"euler": 1, "split_step": 1, "implicit_euler": 1, "heun": 2, "taylor2": 2}
_PRECISIONS = (30, 100, 1e3, 1e4, 1e6)
Curve = tuple[np.ndarray, np.ndarray, int]
"""Steps, the exact bias at each, and the scheme's order."""


def bias_curve(seed: int) -> Curve:
    """In a random potential of three harmonics, from a step of 0.2 to 1 over its top curvature."""
    random = np.random.default_rng([7, seed])
    sizes, phases = random.normal(size=3) / [1, 2, 4], random.uniform(0, 6.28, 4)
    terms = [
        f"{a:.4f}*cos({k}*x + {b:.4f})" for k, a, b in zip((1, 2, 3), sizes, phases, strict=False)
    ]
    x = np.linspace(0, 2 * np.pi, 256)[:, None] * [1, 2, 3] + phases[:3]
    top = random.uniform(0.2, 1) / max(1, np.abs(np.cos(x) @ (sizes * [1, 4, 9])).max())
    scheme, steps = list(_ORDERS)[seed % len(_ORDERS)], top / 2.0 ** np.arange(4)
    settings = {
        "model": {"kind": "overdamped", "state": {"x": "2*pi"}, "potential": " + ".join(terms)},
        "observables": {"phi": f"cos({random.integers(1, 3)}*x + {phases[3]:.4f})"},
        "schemes": scheme,
        "steps": steps.tolist(),
        "time": 1,
    }
    study = inline.study_of(settings)
    truth = solve_poisson(study.model, study.functions).mean[0]
    laws = (
        scheme_law(study.methods[0].chain, h, study.functions, start_grid(study)) for h in steps
    )
    return steps, np.array([law.mean[0] for law in laws]) - truth, _ORDERS[scheme]


def score_orders(curves: Sequence[Curve], precision: float) -> tuple[float, float, float]:
    """The share that get an order, the share of those within two errors, and the median error."""
    random, found = np.random.default_rng(0), []
    for steps, biases, truth in curves:
        error = np.abs(biases).max() / precision
        order = observed_order(
            steps, [Estimate(b + error * random.normal(), error, 255) for b in biases]
        )
        found += [(abs(order.value - truth) <= 2 * order.error, order.error)] * (order.status == OK)
    covered, errors = np.array(found).T
    return len(found) / len(curves), float(covered.mean()), float(np.median(errors))


def main() -> None:
    with ProcessPoolExecutor(2) as pool:
        curves = [c for c in pool.map(bias_curve, range(1000, 1400)) if np.isfinite(c[1]).all()]
    title = f"The observed order, on {len(curves)} ladders of four steps"
    show_header(title, "largest bias, in errors", "order given", "covered", "median error")
    for precision in _PRECISIONS:
        given, covered, median = score_orders(curves, precision)
        show_row([f"{precision:,.0f}", f"{given:.1%}", f"{covered:.1%}", f"{median:.2f}"])


if __name__ == "__main__":
    main()
