"""A box that holds all of a model's stationary law."""

import numpy as np

from ergostep.diagnostics.landscape import landscape_of
from ergostep.diagnostics.wells import find_wells
from ergostep.model.sde import Model


def box_of(model: Model) -> np.ndarray:
    """The walls, with false ones where the density has fallen to rounding."""
    land, ends = landscape_of(model), model.walls.copy()
    wells = [well.centre for well in find_wells(model) if well.weight > 1e-12] or [land.start[:, 0]]
    radii = np.append(0, 2.0 ** np.arange(-10, 40, 0.125))
    for side, i in zip(*np.nonzero(np.isinf(ends[:, : land.count]) & ~land.on_circle), strict=True):
        sense, reaches = 2.0 * side - 1, []
        for centre in wells:
            direction = sense * (np.arange(land.count) == i)[:, None]
            origin = centre[:, None] + 1e-3 * direction
            u = land.rise(origin, direction, radii)[0] if land.has_energy else radii**2 / 2
            high = u - np.fmin.accumulate(np.where(radii > 0.1, u, np.inf)) > 36
            reaches.append(sense * centre[i] + (radii[np.argmax(high)] if high.any() else 1e3))
        ends[side, i] = sense * max(reaches) * land.lengths[i, 0]
    return ends


def stretched(model: Model, ends: np.ndarray, factor: float) -> np.ndarray:
    """False walls move from grid to grid, so that their effect shows in the error."""
    width = np.nan_to_num(ends[1] - ends[0], posinf=0)
    return np.where(np.isinf(model.walls), ends + (factor - 1) * width * [[-1], [1]], ends)
