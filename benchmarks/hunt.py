"""A hunt for results that are trusted and wrong, in random potentials on the line and the plane.

The truth is SciPy's quadrature, which is told where each feature lies. ergostep is not.
"""

import argparse
import itertools
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.integrate import quad

from benchmarks.table import show_header, show_row
from ergostep.status import Cause, Trust
from ergostep.storage.records import ExtrapolationRow, ReferenceRow
from ergostep.storage.tables import Tables
from tests import inline

_KINDS = ("smooth", "wells", "distant", "kink", "tails")
_SCHEMES = ("euler", "heun", "leimkuhler_matthews", "implicit_euler")
# Each with its value, and the power with which it grows.
_OBSERVABLES: dict[str, tuple[Callable[[float], float], int]] = {
    "U": (lambda u: u, 1),
    "U^2": (lambda u: u * u, 2),
    "tanh(U - 1)": (lambda u: math.tanh(u - 1), 0),
    "exp(-abs(U))": (lambda u: math.exp(-abs(u)), 0),
    "(1 + sign(U - 0.5))/2": (lambda u: float(u > 0.5), 0),
}
_WRONG = 4


@dataclass(frozen=True)
class Potential:
    """Of one variable, written U in its formula."""

    formula: str
    value: Callable[[float], float]
    features: list[tuple[float, float]]
    """Places and widths."""
    moments: float = math.inf
    """Those below this power are finite."""

    def mean(self, observable: str) -> float:
        function, power = _OBSERVABLES[observable]
        if power >= self.moments:
            return math.inf
        marks = {
            c + s * w * 2.0**k
            for c, w in [*self.features, (0, 1)]
            for s in (-1, 0, 1)
            for k in range(-6, 8)
        }
        far = 2.0 ** np.arange(8, 200, 2)
        edges = sorted({*marks, 0.5, *far, *-far})
        least = min(map(self.value, edges))

        def integral(f: Callable[[float], float]) -> float:
            def weighted(u: float) -> float:
                return f(u) * math.exp(least - self.value(u))

            with warnings.catch_warnings(action="ignore"):
                pairs = itertools.pairwise(edges)
                return math.fsum(quad(weighted, a, b, epsabs=0, epsrel=1e-12)[0] for a, b in pairs)

        return integral(function) / integral(lambda u: 1.0)


def random_potential(kind: str, random: np.random.Generator) -> Potential:
    def decades(low: float, high: float) -> float:
        return float(f"{10 ** random.uniform(low, high):.3g}")

    shift = round(random.uniform(-1, 1), 2)
    if kind == "smooth":
        a, b = decades(-1.3, -0.5), round(random.uniform(-1.2, 1), 2)
        text = f"{a}*U^4 + {b}*U^2 + {shift / 2}*U"
        return Potential(text, lambda u: a * u**4 + b * u * u + shift / 2 * u, [])
    if kind == "kink":
        a, p = decades(-0.2, 0.6), float(random.choice([0.5, 1, 1, 1.5, 2.5]))
        text = f"{a}*abs(U - {shift})^{p} + U^2/8"
        return Potential(text, lambda u: a * abs(u - shift) ** p + u * u / 8, [(shift, 1e-4)])
    if kind == "tails":
        nu = float(random.choice([1, 1.5, 2, 3, 5, 8, 15]))
        text = f"{(nu + 1) / 2}*log(1 + U^2/{nu})"
        return Potential(text, lambda u: (nu + 1) / 2 * math.log1p(u * u / nu), [], nu)
    bumps = []
    for _ in range(random.integers(1, 4)):
        place = decades(*((-1, 0.5) if kind == "wells" else (0.5, 3))) * int(random.choice([-1, 1]))
        width = decades(-3, 0)
        # Deep enough to compete with the broad well, wherever it is. A few are barriers.
        depth = place**2 / 2 * (kind == "distant") - math.log(width) + random.uniform(-6, 4)
        bumps.append((place, width, round(depth, 3)))
    text = "U^2/2" + "".join(f" - {d}*exp(-(U - {c})^2/{2 * w * w!r})" for c, w, d in bumps)
    return Potential(
        text,
        lambda u: u * u / 2 - sum(d * math.exp(-((u - c) ** 2) / (2 * w * w)) for c, w, d in bumps),
        [(c, w / math.sqrt(1 + abs(d))) for c, w, d in bumps] + [(c, w) for c, w, _ in bumps],
    )


def random_study(seed: int) -> tuple[str, dict[str, Any], dict[str, float]]:
    """Its kind, its settings and each observable's true mean.

    Every third is in the plane: a sum of two potentials in rotated coordinates, whose observables
    depend on the first. Lengths and times are in random units, and half have no reference.
    """
    random, kind = np.random.default_rng([11, seed]), _KINDS[seed % len(_KINDS)]
    potential, unit = random_potential(kind, random), 10.0 ** random.integers(-9, 10)
    state, u, formula = {"x": "real"}, f"(x/{unit})", potential.formula
    if seed % 3 == 2:
        c, s = math.cos(angle := random.uniform(0, 3)), math.sin(angle)
        state, u = state | {"y": "real"}, f"(({c}*x + {s}*y)/{unit})"
        other = random_potential(str(random.choice(["smooth", "smooth", kind])), random)
        formula += " + " + other.formula.replace("U", f"(({c}*y - {s}*x)/{unit})")
    top, names = (
        10 ** random.uniform(-1.7, -0.7),
        random.choice(list(_OBSERVABLES), 2, replace=False),
    )
    settings = {
        "model": {"kind": "overdamped", "state": state, "potential": formula.replace("U", u)},
        "observables": {str(name): name.replace("U", u) for name in names},
        "schemes": str(random.choice(_SCHEMES)),
        "steps": [float(f"{top * unit**2:.2g}") / 2**k for k in range(random.integers(3, 5))],
        "time": float(f"{top * unit**2 * 10 ** random.uniform(3.5, 5):.2g}"),
        "seed": seed,
        "reference": bool(seed % 2),
    }
    return kind, settings, {str(name): potential.mean(name) for name in names}


def hunt(seed: int, cache: Path) -> tuple[str, Counter[str], list[str]]:
    """The study's kind, the counts of its outcomes, and a line for each wrong one."""
    kind, settings, truths = random_study(seed)
    study, counts, wrong = inline.study_of(settings), Counter[str](), []
    with TemporaryDirectory() as name:
        # Elsewhere, exact biases would take most of the time, and give no powers.
        inline.solve(study, Path(name), exact=study.model.dimension == 1 and kind == "smooth")
        inline.estimate(study, Path(name), cache)
        tables = Tables(Path(name))
        for reference, limit in zip(tables(ReferenceRow), tables(ExtrapolationRow), strict=True):
            truth = truths[limit.observable]
            counts["results"] += 1
            counts[limit.status.cause.label] += 1
            if reference.status.trusted:
                counts["references"] += 1
                if not abs(reference.mean - truth) <= reference.error + 1e-9 * (
                    1 + abs(reference.mean)
                ):
                    counts["wrong references"] += 1
                    wrong.append(f"{seed}: {reference}, where the truth is {truth}")
            if limit.status.trusted:
                counts["trusted"] += 1
                counts["covered"] += limit.ci_low <= truth <= limit.ci_high
                if not abs(limit.mean - truth) <= _WRONG * limit.std_error:
                    counts["wrong"] += 1
                    wrong.append(f"{seed}: {limit.observable} = {limit.mean} ± {limit.std_error}")
    return kind, counts, wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=20_000, help="the first seed")
    parser.add_argument("--studies", type=int, default=200)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.studies)
    totals = {kind: Counter[str]() for kind in _KINDS}
    with TemporaryDirectory() as cache, ProcessPoolExecutor(2) as pool:
        for kind, counts, wrong in pool.map(partial(hunt, cache=Path(cache)), seeds):
            totals[kind] += counts
            print(*wrong, sep="\n", end="\n" * bool(wrong), file=sys.stderr)
    columns = ("results", "trusted", "covered", "wrong", "references", "wrong references")
    show_header(f"{len(seeds)} random studies", "potential", *columns)
    for kind, counts in (totals | {"all": sum(totals.values(), Counter[str]())}).items():
        show_row([kind, *(str(counts[column]) for column in columns)])
    flags = [cause.label for cause in Cause if cause.trust is not Trust.SOUND]
    for kind, counts in totals.items():
        print(f"{kind}: {', '.join(f'{counts[flag]} {flag}' for flag in flags if counts[flag])}")


if __name__ == "__main__":
    main()
