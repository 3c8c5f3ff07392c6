"""How often an extrapolation covers when its noise is far below the bias, on exact bias curves.

The noise is independent, as with control variates, or mostly shared, as on a coupled ladder.
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.analysis.averages.blocks import Estimate
from ergostep.analysis.ladders.ladder import BiasEvidence, Point
from ergostep.analysis.ladders.limit import limit_of
from ergostep.storage.records import ExactRow
from ergostep.storage.tables import Memory, Tables
from tests import inline

_ORDERS = {"euler": 1, "heun": 2, "implicit_euler": 1, "leimkuhler_matthews": 2, "taylor2": 2}
_PRECISIONS = (30, 1e3, 1e5)
_WRONG = 4


class Curve(NamedTuple):
    steps: np.ndarray
    biases: np.ndarray
    order: int
    rate: float


def _on_circle(random: np.random.Generator) -> tuple[dict[str, Any], list[str], float]:
    """A model, its observables, and its typical rate."""
    sizes = random.normal(size=3) / [1, 2, 4]
    phases = random.uniform(0, 6.28, 3)
    terms = [f"{sizes[k]:.4f}*cos({k + 1}*x + {phases[k]:.4f})" for k in range(3)]
    model = {"kind": "overdamped", "state": {"x": "2*pi"}, "potential": " + ".join(terms)}
    rate = max(1, np.abs(sizes * [1, 4, 9]).sum())
    return model, ["cos(x)", "sin(2*x)", "exp(sin(x))", "cos(3*x)"], rate


def _on_line(random: np.random.Generator) -> tuple[dict[str, Any], list[str], float]:
    square, tilt = random.uniform(-0.6, 1), random.uniform(0, 1)
    potential = f"x^4/4 + {square:.3f}*x^2 + {tilt:.3f}*x"
    model = {"kind": "overdamped", "state": {"x": "real"}, "potential": potential}
    return model, ["x", "x^2", "x^4", "cos(2*x)"], 4


def curves_of(seed: int) -> list[Curve]:
    """The largest step is 0.15 to 0.9 over the model's rate."""
    random = np.random.default_rng([25, seed])
    model, observables, rate = (_on_circle, _on_line)[seed % 2](random)
    scheme = list(_ORDERS)[seed % len(_ORDERS)]
    steps = random.uniform(0.15, 0.9) / rate / 2.0 ** np.arange(4)
    settings = {"model": model, "schemes": scheme, "steps": steps.tolist(), "time": 1}
    study = inline.study_of(settings | {"observables": {name: name for name in observables}})
    inline.solve(study, folder := Memory())
    curves = []
    for name in observables:
        laws = Tables(folder)(ExactRow, observable=name)
        biases = np.array([law.bias for law in laws])
        if all(law.error < np.abs(biases).max() / max(_PRECISIONS) for law in laws):
            curves.append(Curve(steps, biases, _ORDERS[scheme], rate))
    return curves


def cell(
    curves: Sequence[Curve], precision: float, count: int, shared: float, has_rate: bool
) -> str:
    """Covered, wrong, and the median of the stated error over the bias at the smallest step."""
    random = np.random.default_rng(0)
    covered, wrong, widths = [], [], []
    for steps, biases, order, rate in curves:
        covariance = (np.abs(biases).max() / precision) ** 2 * (np.eye(count) + shared**2)
        means = random.multivariate_normal(biases[:count], covariance)
        points = [
            Point(
                h,
                Estimate(mean, row.max() ** 0.5, 255),
                covariances=dict(zip(steps, row, strict=False)),
                fastest_rate=rate if has_rate else np.nan,
            )
            for h, mean, row in zip(steps, means, covariance, strict=False)
        ]
        estimate = limit_of(points, BiasEvidence(declared_order=order)).estimate
        covered.append(abs(estimate.mean) < estimate.half_width(0.95))
        wrong.append(abs(estimate.mean) > _WRONG * estimate.std_error)
        widths.append(estimate.std_error / abs(biases[count - 1]))
    return f"{np.mean(covered):.1%} / {np.mean(wrong):.1%} / {np.median(widths):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--models", type=int, default=100)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.models)
    with ProcessPoolExecutor(2) as pool:
        curves = [curve for group in pool.map(curves_of, seeds) for curve in group]
    kinds = {
        "three steps": (3, 0, True),
        "three, coupled": (3, 3, True),
        "three of a series": (3, 0, False),
        "four steps": (4, 0, True),
    }
    title = f"Covered / wrong / error over the smallest step's bias, on {len(curves)} exact curves"
    show_header(title, "largest bias, in errors", *kinds)
    for precision in _PRECISIONS:
        cells = [cell(curves, precision, *kind) for kind in kinds.values()]
        show_row([f"{precision:,.0f}", *cells])


if __name__ == "__main__":
    main()
