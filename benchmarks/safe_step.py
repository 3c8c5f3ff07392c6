"""How often the true bias at the advised step is over the tolerance."""

import argparse
import math

import numpy as np

from benchmarks.table import show_header, show_row
from ergostep.estimate.blocks import Estimate
from ergostep.estimate.order import declared_powers, observed_order
from ergostep.estimate.safe import safe_step

# Each with its bias in closed form, its steps, its order, a tolerance and a standard error.
CASES = {
    "Euler, harmonic well": (lambda h: h / (2 - h), [0.4, 0.2, 0.1], 1, 0.08, 0.004),
    "the same, noisy": (lambda h: h / (2 - h), [0.4, 0.2, 0.1], 1, 0.08, 0.015),
    "the same, order not given": (lambda h: h / (2 - h), [0.4, 0.2, 0.1], None, 0.08, 0.004),
    "LAMMPS's springs": (
        lambda h: 1.5 * h**2 / (4 - 2 * h - h**2),
        [0.4, 0.3, 0.2, 0.1],
        2,
        0.03,
        0.001,
    ),
    "near the limit of stability": (lambda h: h**2 / (4 - h**2), [1.8, 1.2, 0.6], 2, 0.2, 0.005),
    "a bias that turns round": (lambda h: h - 3 * h**2, [0.4, 0.2, 0.1, 0.05], 1, 0.05, 0.003),
}


def trial(name: str, seeds: int) -> tuple[float, float]:
    """The share of misses, and the median of the advised step over the largest safe one."""
    bias, given, order, tolerance, error = CASES[name]
    steps, random, advised = np.array(given), np.random.default_rng(0), []
    grid = np.linspace(0, steps[0], 4001)
    over = np.abs(bias(grid)) > tolerance
    best = grid[np.argmax(over)] if over.any() else math.inf
    for _ in range(seeds):
        errors = error * np.sqrt(random.chisquare(63, len(steps)) / 63)
        averages = [
            Estimate(*e, 63) for e in zip(random.normal(bias(steps), error), errors, strict=True)
        ]
        powers = declared_powers(order, False, observed_order(steps, averages)).values
        advised.append(safe_step(steps, averages, powers, tolerance, 0.95).step)
    return float(np.mean(np.array(advised) > best)), float(np.median(advised) / best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    seeds = parser.parse_args().seeds
    show_header(
        f"Safe steps at 95%, over {seeds:,} seeds", "bias", "too large", "share of the best step"
    )
    for name in CASES:
        missed, share = trial(name, seeds)
        show_row([name, f"{missed:.1%}", f"{share:.2f}"])


if __name__ == "__main__":
    main()
