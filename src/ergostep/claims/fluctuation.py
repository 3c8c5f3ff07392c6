"""The statistical error: variance, correlation, block intervals and ensembles."""

import math

import numpy as np

from ergostep.claims.bench import Bench, Results
from ergostep.claims.verdict import (
    NOTHING,
    Curve,
    Finding,
    fit_rate,
    guide,
    jackknife,
    mean_and_error,
    sampled_rate,
)
from ergostep.estimate.blocks import Estimate
from ergostep.estimate.extrapolate import TERMS, extrapolate
from ergostep.reference.fit import basis_functions
from ergostep.simulate.run import count_steps

_BLOCKS = 128
_LAGS = 12


def variance(b: Bench) -> Results:
    kernel, poisson = b.kernel([b.observed]), b.known("asymptotic_variance")
    lengths = 25 * b.relaxation * 2.0 ** np.arange(4)
    replicas = b.affordable(kernel, np.sum(1.1 * lengths[-1] / b.steps), 2**16)
    limits = []
    for h in b.steps:
        burn, counts = count_steps(16 * b.relaxation, h), np.ceil(lengths / h).astype(np.int64)
        sums = np.cumsum(b.sums(kernel, h, [0, burn, *(burn + counts)], replicas)[:, 0, 1:], axis=1)
        squares = (sums / counts - sums[:, -1].mean() / counts[-1]) ** 2
        scaled, errors = mean_and_error(squares * h * counts)
        limits.append(Estimate(scaled[-1], errors[-1], replicas - 1))
        yield Curve("variance", f"step {h:g}", h * counts, scaled, errors, "line")
    yield Curve("variance", "Poisson value", lengths, [poisson] * len(lengths), style="guide")
    yield Finding(
        "prp:var",
        "order of the variance in T",
        -1,
        sampled_rate("", "", h * counts, squares, np.abs)[0],
    )
    limit = (
        extrapolate(b.steps, limits, range(1, TERMS + 1)).estimate if len(limits) > 1 else limits[0]
    )
    yield Finding(
        "prp:var",
        "T Var as the step goes to 0",
        poisson,
        (limit.mean, limit.std_error),
        0.05 * poisson,
    )
    worst = max(limits, key=lambda estimate: abs(estimate.mean - poisson))
    yield Finding(
        "prp:var",
        "T Var at the step where it is farthest",
        poisson,
        (worst.mean, worst.std_error),
        0.25 * poisson,
    )
    yield from _correlation(b)


def _correlation(b: Bench) -> Results:
    """The slowest decay among many functions, since one observable may miss the slowest mode."""
    h, kernel = b.steps[-1], b.kernel([b.observed])
    stride = max(1, count_steps(b.relaxation / 4, h))
    functions = [b.phi, *basis_functions(b.model, {1: 5, 2: 3}.get(b.model.dimension, 1))[1:]]
    products, autocovariances = [], []
    for batch in b.batches(kernel, b.affordable(kernel, 4000 * stride, 1024, 512), "correlation"):
        states = []
        for n in range(1064):
            batch.advance(np.array([n, n + 1]) * stride, h)
            states.append(batch.state.copy())
        values = b.model.at(functions, np.stack(states[64:], axis=1))
        values -= values.mean(axis=(1, 2), keepdims=True)
        now, later = (v.reshape(len(v), -1) for v in (values[1:, :-4], values[1:, 4:]))
        products.append([now @ now.T, now @ later.T])
        autocovariances.append(
            [np.mean(values[0, k:] * values[0, : 1000 - k]) for k in range(_LAGS)]
        )

    def slowest(rows: np.ndarray) -> float:
        equal_time, lagged = rows.mean(axis=0)
        factor = np.abs(
            np.linalg.eigvals(np.linalg.lstsq(equal_time, lagged, rcond=1e-10)[0])
        ).max()
        return -math.log(factor) / (4 * stride * h)

    gap = b.known("spectral_gap")
    measured = jackknife(slowest, np.array(products), min(16, len(products)))
    allowed = gap * (0.1 + gap * h / 2)  # The scheme's own rate differs at first order.
    yield Finding(
        "eq:deco", "slowest decay rate of correlations, against the gap", gap, measured, allowed
    )
    mean, error = mean_and_error(np.array(autocovariances))
    lags = stride * h * np.arange(_LAGS)
    yield Curve("correlation", "the observable", lags, np.abs(mean / mean[0]), error / mean[0])
    yield Curve("correlation", "exp(−gap t)", lags, np.exp(-gap * lags), style="guide")


def coverage(b: Bench) -> Results:
    """The paper's intervals, with the centred variance, round the scheme's exact mean."""
    h, kernel = b.steps[0], b.kernel([b.observed])
    length = max(1, count_steps(50 * b.relaxation, h))
    replicas = b.affordable(kernel, (_BLOCKS + 1) * length, 2**15)
    means = b.sums(kernel, h, length * np.arange(_BLOCKS + 2), replicas)[:, 0, 1:] / length
    mean, error = mean_and_error(means.T)
    scores = np.abs(mean - b.known("mean") - b.biases[0]) / error
    for c, share, tolerance in ((2, 0.95, 0.01), (3, 0.997, 0.002)):
        measured = float(np.mean(scores <= c)), math.sqrt(share * (1 - share) / replicas)
        yield Finding(
            "sec:practice", f"coverage of intervals with c = {c}", share, measured, tolerance
        )
    widths = np.linspace(0.5, 3.5, 13)
    missed = np.mean(scores[:, None] > widths, axis=0)
    yield Curve("coverage", "measured", widths, missed, np.sqrt(missed / replicas))
    yield Curve(
        "coverage", "Gaussian", widths, [math.erfc(c / math.sqrt(2)) for c in widths], style="guide"
    )


def ensemble(b: Bench) -> Results:
    """The mean over L trajectories at one time t."""
    label, kernel, truth = "remark on ensemble averaging", b.kernel([b.observed]), b.known("mean")
    horizon = 10 * b.relaxation
    replicas = b.affordable(kernel, np.sum(horizon / b.steps), 2**21, 4096)
    finals = [b.means(kernel, h, horizon, h, replicas)[:, 0] for h in b.steps]
    biases, errors = mean_and_error(np.array(finals).T - truth)
    yield Finding(
        label,
        "order of the ensemble's bias in the step",
        b.order,
        fit_rate(b.steps, biases, errors, b.steps),
    )

    h, limit = b.steps[-1], truth + b.biases[-1]
    counts = max(1, count_steps(b.relaxation / 2, h)) * np.arange(1, 13)
    edges = np.append(0, np.column_stack([counts, counts + 1]))
    excess, errors = mean_and_error(
        b.sums(kernel, h, edges, min(replicas, 2**19))[:, 0, 1::2] - limit
    )
    # An envelope over several relaxation times, since the error may oscillate as it decays.
    envelope, times = np.maximum.accumulate(np.abs(excess)[::-1])[::-1], h * counts
    lag = times[6] - times[0]
    rates = np.log(envelope[:3] / envelope[6:9]) / lag
    rate, error = rates.mean(), math.hypot(rates.std(ddof=1), errors[8] / envelope[8] / lag)
    if envelope[8] < 4 * errors[8] or counts[1] == counts[0] + 1:
        rate, error = NOTHING
    gap = b.known("spectral_gap")
    yield Finding(
        label,
        "decay rate of the error from stopping at t, against the gap",
        gap,
        (rate, error),
        0.1 * gap,
        True,
    )
    yield Curve("relaxation", "ensemble mean", times, np.abs(excess), errors)
    yield Curve(
        "relaxation",
        "exp(−gap t)",
        times,
        envelope[0] * np.exp(gap * (times[0] - times)),
        style="guide",
    )

    sizes = 4 ** np.arange(4)
    groups = finals[-1][: replicas // 64 * 64].reshape(-1, 64) - finals[-1].mean()
    squares = np.array(
        [np.mean(groups.reshape(len(groups), -1, n).mean(axis=2) ** 2, axis=1) for n in sizes]
    ).T
    rate_in_size, curve = sampled_rate("ensemble", "ensemble of L", sizes, squares, np.sqrt)
    yield from (Finding(label, "order of the ensemble's error in L", -0.5, rate_in_size), curve)

    count, burn = count_steps(horizon, h), count_steps(16 * b.relaxation, h)
    sums = b.sums(
        kernel, h, [0, burn, *(burn + count * sizes)], b.affordable(kernel, 66 * count, 8192)
    )
    averaged = (np.cumsum(sums[:, 0, 1:], axis=1) / (count * sizes) - limit) ** 2
    yield sampled_rate("ensemble", "one path of time L t", sizes, averaged, np.sqrt)[1]
    yield guide("ensemble", sizes.astype(float), np.array(curve.y), -0.5)
    (spread, path), (spread_error, path_error) = zip(
        *map(mean_and_error, (squares[:, -1], averaged[:, -1])), strict=True
    )
    predicted = finals[-1].var() * count * h / b.known("asymptotic_variance")
    measured = spread / path, spread / path * math.hypot(spread_error / spread, path_error / path)
    yield Finding(
        label,
        "variance of the ensemble over a time average's, at equal cost",
        predicted,
        measured,
        0.1 * predicted,
    )
