"""The `histograms` of a study."""

from collections.abc import Callable, Mapping

import numpy as np

from ergostep.errors import suggest
from ergostep.formula.evaluate import evaluate
from ergostep.formula.expression import Expr, work
from ergostep.quantities.histogram import Histogram, has_room, round_range
from ergostep.schemes.chain import Chain
from ergostep.study.document import Document
from ergostep.study.schema import HistogramSpec

_PARTICLES, _WORK = 96, 1e5
# Differences of larger values would overflow.
_LARGEST = 1e300


def resolve_histograms(
    document: Document,
    specs: Mapping[str, HistogramSpec],
    plain: Mapping[str, Expr],
    sample: Callable[[Expr], np.ndarray],
    warnings: list[str],
) -> list[Histogram]:
    """`sample` gives values of a function, for a range that is left out. `warnings` is added to."""
    found = []
    for name, spec in specs.items():
        if name not in plain:
            message = f"is not an observable with a value at each moment. {suggest(name, plain)}"
            raise document.error(("histograms", name), message)
        if not (spec.range or np.isfinite(values := sample(plain[name])).any()):
            raise document.error(
                ("histograms", name), "has no range that a pilot can find. Give one."
            )
        ends = spec.range or round_range(np.clip(values, -_LARGEST, _LARGEST))
        if not has_room(*ends):
            warnings.append(
                f"The histogram of {name} is left out, since floating point cannot cut "
                f"{ends[0]:g} to {ends[1]:g} into bins. Give it another `range`."
            )
            continue
        edges = np.linspace(*ends, spec.bins + 1)
        found.append(Histogram(name, plain[name], np.array([float(f"{x:.14g}") for x in edges])))
    return found


@np.errstate(all="ignore")
def pilot_values(chain: Chain, h: float, function: Expr) -> np.ndarray:
    """Along short paths from the start and from each well. It runs before any kernel exists."""
    from ergostep.diagnostics.wells import find_wells  # It needs SciPy, which is slow to load.

    random, places = (
        np.random.default_rng(0),
        [w.position for w in find_wells(chain.model) if w.weight > 1e-4],
    )
    states, values = np.tile(np.array(chain.start(h))[:, None], _PARTICLES), []
    for k, place in enumerate(places):
        states[: len(place), k :: len(places) + 1] = place[:, None]
    outputs = [*chain.updates, *chain.observe([function])]
    for _ in range(int(np.clip(_WORK / work(outputs), 60, 1500))):
        found = evaluate(outputs, chain.bind(states, random), h)
        states = found[:-1]
        values.append(found[-1])
    return np.ravel(values[len(values) // 3 :])
