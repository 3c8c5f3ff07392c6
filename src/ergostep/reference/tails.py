"""What a model's formulas show of its tails: whether it has a law, a mean and a variance.

Far out along a ray, let the density fall as r^-u, an observable grow as r^k, and the time r/|f|
that the drift takes to bring a point back grow as r^t. Round a ray in a random direction the volume
grows as r^m, with m the number of real coordinates. Along an axis m is 1. Then there is

    no stationary law      if m - u >= 0,
    no mean                if m - u + k >= 0,
    no asymptotic variance if m - u + 2 k + t >= 0,

the last from sigma2 = -2 mu((phi - mean) psi), where psi grows as r^(k + t). Without that variance
an average has no Gaussian error, and no error bar holds.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ergostep.formula.expression import Expr
from ergostep.formula.interval import log_sizes
from ergostep.model.sde import Model
from ergostep.reference.landscape import landscape_of
from ergostep.status import OK, Cause, Status

_RAYS = 16
_RADII = np.geomspace(1e15, 1e20, 41)
_BORDER = -1e-3


@dataclass(frozen=True)
class _Rays:
    names: list[str]
    """Where each one leads."""
    ends: list[np.ndarray]
    """Their points at the first and the last radius."""
    mass: np.ndarray
    """m - u."""
    delay: np.ndarray
    """t."""


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def _rays(model: Model) -> _Rays | None:
    land, random = landscape_of(model), np.random.default_rng(0)
    lines = np.flatnonzero(~land.on_circle)
    if not lines.size or not land.has_energy:
        return None
    axes = lines[np.unique(np.linspace(0, len(lines) - 1, 4 * _RAYS).astype(int))]
    along = np.eye(land.count)[:, axes]
    slanted = random.normal(size=(land.count, _RAYS * (len(lines) > 1))) * ~land.on_circle[:, None]
    directions = np.hstack([along, -along, slanted])
    names = [
        f"as {model.coordinates[i].name} goes to {s}infinity" for s in ("", "minus ") for i in axes
    ]
    names += ["far from the origin"] * slanted.shape[1]
    # Off the axes themselves, on which a valley may narrow.
    origins = land.start + random.uniform(0.5, 1, directions.shape)
    span = math.log(_RADII[-1] / _RADII[0])
    u = land.rise(origins, directions, _RADII)[:, -1] / span
    m = np.where(np.arange(len(u)) < 2 * len(axes), 1, len(lines))
    if not land.is_gradient or (land.energy is None and land.on_circle.any()):
        # A drift that turns may carry mass off one ray, so only what holds on all of them counts.
        u, m = np.full(len(u), u.max()), np.full(len(u), len(lines))
    ends = [origins + r * directions for r in _RADII[[0, -1]]]
    near, far = (np.abs(np.sum(land.velocity(z) * directions, axis=0)) for z in ends)
    delay = np.clip(np.nan_to_num(1 - np.log(far / near) / span), 0, 2)
    return _Rays(names, ends, np.nan_to_num(m - u, nan=-np.inf), delay)


def law_status(model: Model) -> Status:
    rays = _rays(model)
    if rays is None or rays.mass.max() < _BORDER:
        return OK
    return Status(
        Cause.NOT_ERGODIC,
        "there is no stationary law, since nothing holds the process back "
        f"{rays.names[int(np.argmax(rays.mass))]}. Add a confining term",
    )


@np.errstate(all="ignore")
def tail_status(model: Model, function: Expr) -> Status:
    """For a model that has a stationary law."""
    if (rays := _rays(model)) is None or function.uniform:
        return OK
    sizes = []
    for z in rays.ends:
        x = [*z * landscape_of(model).lengths, *model.units.lengths[len(z) :]]
        boxes = {
            v: (c - 1e-9 * abs(c), c + 1e-9 * abs(c)) for v, c in zip(model.state, x, strict=True)
        }
        sizes.append(log_sizes([function], boxes)[0])
    k = np.fmax(sizes[1] - sizes[0], 0) / math.log(_RADII[-1] / _RADII[0])
    k[~np.isfinite(k)] = 0
    for cause, growth in ((Cause.NO_MEAN, k), (Cause.HEAVY_TAILS, 2 * k + rays.delay)):
        if (worst := np.nan_to_num(rays.mass + growth, nan=-np.inf)).max() >= _BORDER:
            where = rays.names[int(np.argmax(worst))]
            return Status(cause, f"the density falls too slowly {where}, so {cause.explanation}")
    return OK


def has_gap(model: Model) -> bool:
    """Under a drift that stays bounded the spectrum is continuous, and a box's own gap too high."""
    rays = _rays(model)
    return rays is None or bool(rays.delay.max() < 0.9)
