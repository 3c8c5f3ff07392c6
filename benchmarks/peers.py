"""Other ways to run the same simulation, all in float64."""

import ctypes
import math
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks import by_hand

jax.config.update("jax_enable_x64", True)

STEP, BURN = 0.05, 400
_WIDE = 4096
Runner = Callable[[int], np.ndarray]
"""From a number of steps after the burn-in, each replica's average."""


@dataclass(frozen=True)
class Problem:
    stepper: str
    dimension: int
    noises: int


def scalar_numba(problem: Problem, *, generator: bool = False) -> Runner:
    """With np.random's functions, or with a Generator, whose Gaussian is faster."""
    noises, start = problem.noises, (0.0,) * problem.dimension
    advance = numba.njit(by_hand.steppers(np)[problem.stepper], inline="always")

    @numba.njit
    def mean(state: Any, steps: int, random: Any) -> float:
        xi, total = np.empty(noises), 0.0
        for n in range(BURN + steps):
            for k in range(noises):
                xi[k] = random.standard_normal() if generator else np.random.standard_normal()
            state, value = advance(state, STEP, xi)
            total += value if n >= BURN else 0.0
        return total / steps

    random = np.random.default_rng(0)
    numba.njit(lambda: np.random.seed(0))()
    return lambda steps: np.array([mean(start, steps, random) for _ in range(32)])


def vector_numpy(problem: Problem) -> Runner:
    advance, random = by_hand.steppers(np)[problem.stepper], np.random.default_rng(0)

    def run(steps: int) -> np.ndarray:
        state, total = tuple(np.zeros((problem.dimension, _WIDE))), np.zeros(_WIDE)
        for n in range(BURN + steps):
            state, value = advance(state, STEP, random.standard_normal((problem.noises, _WIDE)))
            if n >= BURN:
                total += value
        return total / steps

    return run


def jax_scan(problem: Problem) -> Runner:
    advance = by_hand.steppers(jnp)[problem.stepper]

    def body(carry: Any, given: Any) -> Any:
        key, counted = given
        state, value = advance(carry[0], STEP, jax.random.normal(key, (problem.noises, _WIDE)))
        return (state, carry[1] + counted * value), None

    def run(steps: int) -> Any:
        start = tuple(jnp.zeros((problem.dimension, _WIDE))), jnp.zeros(_WIDE)
        given = jax.random.split(jax.random.key(0), BURN + steps), jnp.arange(BURN + steps) >= BURN
        return jax.lax.scan(body, start, given)[0][1] / steps

    compiled = jax.jit(run, static_argnums=0)
    return lambda steps: np.asarray(compiled(steps))


def with_diffrax(problem: Problem) -> Runner:
    """Euler under jit and vmap, on an UnsafeBrownianPath. An extra coordinate is the sum."""

    def drift(t: Any, z: Any, _: Any) -> Any:
        sx, cx, counted = jnp.sin(z[0]), jnp.cos(z[0]), t > (BURN - 0.5) * STEP
        if problem.dimension == 1:
            return jnp.stack([sx, counted * cx])
        y = math.pi / 2 * z[1]
        return jnp.stack([sx + 0.7 * jnp.cos(y), 0.5 * jnp.sin(y) - 0.6 * cx, counted * cx])

    def diffusion(t: Any, z: Any, _: Any) -> Any:
        if problem.dimension == 1:
            return jnp.array([[math.sqrt(2)], [0.0]])
        sy = jnp.sin(math.pi / 2 * z[1])
        return jnp.array([[1.2, 0.3 * sy], [0.4, 1 + 0.2 * jnp.cos(z[0])], [0.0, 0.0]])

    def one(key: Any, steps: int) -> Any:
        path = diffrax.UnsafeBrownianPath((problem.noises,), key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
        span = 0.0, (BURN + steps) * STEP, STEP, jnp.zeros(problem.dimension + 1)
        found = diffrax.diffeqsolve(
            terms, diffrax.Euler(), *span, adjoint=diffrax.ForwardMode(), max_steps=None
        )
        return found.ys[0, -1] / (steps * STEP)

    compiled = jax.jit(jax.vmap(one, (0, None)), static_argnums=1)
    return lambda steps: np.asarray(compiled(jax.random.split(jax.random.key(0), _WIDE), steps))


def c_lanes(problem: Problem, folder: Path, architecture: str) -> Runner:
    flags = ["-O3", f"-march={architecture}", "-mprefer-vector-width=512", "-ffast-math", "-fPIC"]
    source, built = Path(__file__).with_name("lanes.c"), folder / f"{problem.stepper}.so"
    subprocess.run(["gcc", *flags, "-c", source, "-o", folder / "lanes.o"], check=True)
    # Linked without fast-math, which would change this whole process's handling of subnormals.
    subprocess.run(["gcc", "-shared", folder / "lanes.o", "-o", built, "-lmvec", "-lm"], check=True)
    function = ctypes.CDLL(str(built)).run
    function.argtypes = [
        ctypes.c_int,
        *[ctypes.c_long] * 2,
        ctypes.c_double,
        *[ctypes.c_void_p] * 2,
    ]
    seeds = np.random.default_rng(0).integers(2**64, size=1024, dtype=np.uint64)

    def run(steps: int) -> np.ndarray:
        means = np.empty(256)
        function(problem.dimension == 2, BURN, steps, STEP, seeds.ctypes.data, means.ctypes.data)
        return means

    return run
