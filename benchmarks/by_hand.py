"""The benchmark's schemes as a user would write them, for NumPy, Numba or JAX alike.

Each takes the state, the step and standard noises, and returns the next state and the observable.
"""

import math
from collections.abc import Callable
from typing import Any

# Enough to reach rounding at the benchmark's step, and cheaper than testing for it.
_NEWTON = 3
_K = math.pi / 2


def steppers(xp: Any) -> dict[str, Callable[..., Any]]:
    sin, cos = xp.sin, xp.cos

    def euler(state: Any, h: float, xi: Any) -> Any:
        x = state[0]
        return (x + h * sin(x) + math.sqrt(2 * h) * xi[0],), cos(x)

    def split_step(state: Any, h: float, xi: Any) -> Any:
        y = x = state[0]
        for _ in range(_NEWTON):
            y = y - (y - x - h * sin(y)) / (1 - h * cos(y))
        return (y + math.sqrt(2 * h) * xi[0],), cos(x)

    def taylor2(state: Any, h: float, xi: Any) -> Any:
        x, kick = state[0], math.sqrt(2 * h) * xi[0]
        s, c = sin(x), cos(x)
        return (x + h * s + kick + h / 2 * (c * kick + h * s * (c - 1)),), c

    def heun(state: Any, h: float, xi: Any) -> Any:
        x = state[0]
        s, kicked = sin(x), x + math.sqrt(2 * h) * xi[0]
        return (kicked + h / 2 * (s + sin(kicked + h * s)),), cos(x)

    def swirl(state: Any, h: float, xi: Any) -> Any:
        x, y = state
        sx, cx, sy, cy = sin(x), cos(x), sin(_K * y), cos(_K * y)
        u, v = math.sqrt(h) * xi[0], math.sqrt(h) * xi[1]
        x = x + h * (sx + 0.7 * cy) + 1.2 * u + 0.3 * sy * v
        return (x, y + h * (0.5 * sy - 0.6 * cx) + 0.4 * u + (1 + 0.2 * cx) * v), cx

    def swirl_split_step(state: Any, h: float, xi: Any) -> Any:
        x, y = state
        for _ in range(_NEWTON):
            sx, cx, sy, cy = sin(x), cos(x), sin(_K * y), cos(_K * y)
            r, s = x - state[0] - h * (sx + 0.7 * cy), y - state[1] - h * (0.5 * sy - 0.6 * cx)
            a, b, c, d = 1 - h * cx, h * 0.7 * _K * sy, -h * 0.6 * sx, 1 - h * 0.5 * _K * cy
            x, y = x - (d * r - b * s) / (a * d - b * c), y - (a * s - c * r) / (a * d - b * c)
        u, v = math.sqrt(h) * xi[0], math.sqrt(h) * xi[1]
        moved = x + 1.2 * u + 0.3 * sin(_K * y) * v, y + 0.4 * u + (1 + 0.2 * cos(x)) * v
        return moved, cos(state[0])

    def baoab(state: Any, h: float, xi: Any) -> Any:
        q, p, force = state
        p = p + h / 2 * force
        q = q + h / 2 * p
        p = math.exp(-h) * p + math.sqrt(1 - math.exp(-2 * h)) * xi[0]
        q = q + h / 2 * p
        force = -sin(q)
        return (q, p + h / 2 * force, force), cos(q)

    return {
        f.__name__: f for f in (euler, split_step, taylor2, heun, swirl, swirl_split_step, baoab)
    }
