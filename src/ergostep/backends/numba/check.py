"""The check of each compiled kernel: a few steps beside the array stepper.

Both start from the same scattered states, and the stepper is given the draws that the kernel made.
Their states, memories and sums must then agree to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ergostep.backends.arrays.interpreter import Interpreter
from ergostep.backends.arrays.stepper import Stepper
from ergostep.errors import RunError
from ergostep.schemes.chain import Chain

# Two steps show a value that is carried from one to the next, and a third a memory of two.
STEPS = 3
# The step times the model's rate: nearly any scheme is stable there, and every term still shows.
_RELATIVE_STEP = 0.05
# States lie within this many of the model's lengths of its start, where its formulas are tame.
_SCATTER = 0.5
# The stepper follows as many lanes as take about this many operations in a step.
_WORK = 2e5
# The share of a value's size by which the two may differ unexamined: some 10^4 roundings.
_ROUNDING = 1e-11
# Beyond that, each of the stepper's operations is disturbed by this share, some 50 roundings. A
# difference is excused if it is within `_EXCUSE` times the effect, as where terms cancel.
_DISTURBANCE, _DISTURBED_RUNS, _EXCUSE = 1e-14, 8, 100.0


class DrawRows(NamedTuple):
    """Where in its buffer a kernel leaves one random variable."""

    first: int
    stride: int
    """From one step's rows to the next's. It is 0 if each step overwrites the last."""
    on_path: bool = False
    """Whether it is part of a Brownian path, whose rows have a buffer of their own."""


class Outcome(NamedTuple):
    """Of a kernel's steps. Arrays are indexed [lane, entry]."""

    state: np.ndarray
    sums: np.ndarray
    buffer: np.ndarray
    path: np.ndarray
    unsolved: np.ndarray
    """For each lane, whether an implicit equation failed."""


KernelSteps = Callable[[np.ndarray, int, float], Outcome]
"""Takes this many steps of this size from these states, with the same streams each time."""


@dataclass(frozen=True, eq=False)
class Twin:
    """All that is needed to take a kernel's steps a second way."""

    stepper: Stepper
    draw_rows: tuple[DrawRows, ...]
    step: float
    low: np.ndarray
    high: np.ndarray
    """With `low`, the range of each entry of the state at the start."""
    periods: np.ndarray
    """Of each entry, or 0."""

    @classmethod
    def of(cls, chain: Chain, draw_rows: Sequence[DrawRows]) -> "Twin":
        model = chain.model
        step = _RELATIVE_STEP / model.units.rate
        start = np.array(chain.start(step))
        reach = _SCATTER * model.units.lengths
        low = start.copy()
        high = start.copy()
        low[: model.dimension] = np.maximum(start[: model.dimension] - reach, model.walls[0])
        high[: model.dimension] = np.minimum(start[: model.dimension] + reach, model.walls[1])
        periods = np.zeros(len(start))
        for span, space in zip(model.spans, model.spaces, strict=True):
            periods[span] = space.period or 0.0
        return cls(Stepper.of(chain), tuple(draw_rows), step, low, high, periods)


@np.errstate(all="ignore")
def check_kernel(
    twin: Twin, kernel_steps: KernelSteps, width: int, sizes: Sequence[float], cost: float
) -> int:
    """Raises RunError if the kernel does not take the stepper's steps, which have these sizes.

    Returns the number of lanes that could be compared: those in which the steps stayed finite.
    """
    random = np.random.default_rng(0)
    starts = random.uniform(twin.low, twin.high, (width, len(twin.low)))
    count = int(np.clip(_WORK / max(cost, 1), 1, width))
    lanes = np.unique(np.linspace(0, width - 1, count).astype(int))
    outcome, draws = _kernel_path(twin, kernel_steps, starts, sizes, lanes)
    actual = np.hstack([outcome.state, outcome.sums])

    def stepped(interpreter: Interpreter) -> np.ndarray:
        return _stepper_path(twin.stepper, interpreter, starts[lanes], draws, sizes)

    expected = stepped(Interpreter())
    comparable = np.isfinite(expected).all(axis=1) & ~outcome.unsolved
    differences = _differences(actual, expected, twin.periods)[comparable]
    scales = np.abs(expected[comparable]).max(axis=0, initial=0.0)
    scales[: len(twin.low)] += twin.high - twin.low
    allowed = np.broadcast_to(_ROUNDING * scales, differences.shape)
    for _ in range(_DISTURBED_RUNS):
        if np.all(differences <= allowed):
            break
        disturbed = stepped(Interpreter(disturb=lambda value: _disturbed(value, random)))
        effect = _differences(disturbed, expected, twin.periods)[comparable]
        allowed = np.maximum(allowed, _EXCUSE * effect)
    if len(faults := np.argwhere(differences > allowed)):
        lane, entry = faults[0]
        values = actual[comparable][lane, entry], expected[comparable][lane, entry]
        raise _mismatch(entry, len(twin.low), len(sizes), *values)
    return int(comparable.sum())


def _kernel_path(
    twin: Twin,
    kernel_steps: KernelSteps,
    starts: np.ndarray,
    sizes: Sequence[float],
    lanes: np.ndarray,
) -> tuple[Outcome, list[list[np.ndarray]]]:
    """The outcome in these lanes, and each step's draws there."""

    def after(count: int) -> Outcome:
        return Outcome(*(array[lanes] for array in kernel_steps(starts, count, twin.step)))

    last = after(len(sizes))
    overwrites = any(rows.stride == 0 for rows in twin.draw_rows)
    draws = []
    for n in range(len(sizes)):
        # Draws that the next step overwrites are read from a run that ends with this one.
        outcome = after(n + 1) if overwrites and n + 1 < len(sizes) else last
        of_step = []
        for rows, (_, length) in zip(twin.draw_rows, twin.stepper.draws, strict=True):
            buffer = outcome.path if rows.on_path else outcome.buffer
            of_step.append(buffer[:, rows.first + n * rows.stride :][:, :length])
        draws.append(of_step)
    return last, draws


def _stepper_path(
    stepper: Stepper,
    interpreter: Interpreter,
    state: np.ndarray,
    draws: Sequence[Sequence[np.ndarray]],
    sizes: Sequence[float],
) -> np.ndarray:
    """The last state, and beside it the sums."""
    terms = []
    for of_step, h in zip(draws, sizes, strict=True):
        state, term = stepper.step(interpreter, state, of_step, h)
        terms.append(term)
    return np.hstack([state, np.sum(terms, axis=0)])


def _differences(values: np.ndarray, expected: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Whole turns round a circle do not count. A value that is no number is infinitely far off."""
    differences = values - expected
    angles = np.flatnonzero(periods)
    differences[:, angles] -= periods[angles] * np.round(differences[:, angles] / periods[angles])
    return np.where(np.isnan(differences), np.inf, np.abs(differences))


def _disturbed(value: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Whole numbers are exact, and serve as flags."""
    factors = 1 + _DISTURBANCE * random.standard_normal(value.shape)
    return np.where(value == np.floor(value), value, value * factors)


def _mismatch(entry: int, dimension: int, steps: int, actual: float, expected: float) -> RunError:
    what = f"entry {entry + 1} of the state" if entry < dimension else "a sum"
    return RunError(
        f"a compiled kernel does not run its scheme: after {steps} steps, {what} is "
        f"{actual:.12g} where it must be {expected:.12g}. Nothing was simulated with it. This is "
        "a fault in ergostep, not in the study: please report it with the study file."
    )
