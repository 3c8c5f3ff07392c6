"""The scheme's stationary measure mu_h against the SDE's, mu.

The claims are those of Mattingly, Stuart and Tretyakov (2010, sections 5.3 and 6):

expansion (thm:expan):           mu_h(phi) - mu(phi) = c_p h^p + c_(p+1) h^(p+1) + ...
    Richardson and Romberg's (2^p b(h/2) - b(h)) / (2^p - 1) removes the first term from a bias b.
distance (cor:invMeasureClose):  rho = sup over smooth phi of |mu_h(phi) - mu(phi)| <= K h^p
stein (sec:stein):               mu_h(L psi) = mu_h(phi) - mu(phi), and mu_h(L f) = O(h^p)
"""

import math
from dataclasses import replace

import numpy as np

from ergostep.claims.experiment import Experiment, Outcomes
from ergostep.claims.verdict import Curve, Finding, fit_rate, guide, mean_and_error
from ergostep.formula.expression import Expr, apply
from ergostep.reference.bases.fourier import Grid
from ergostep.reference.bases.start import working_grid
from ergostep.reference.bases.stationary import stationary_on
from ergostep.reference.scheme.law import scheme_law, stationary
from ergostep.reference.scheme.transfer import Transfer
from ergostep.storage.records import ModelRow

_HALVINGS = 7


def expansion(e: Experiment) -> Outcomes:
    """On exact biases, since no simulation resolves the higher levels."""
    e.require_exact()
    steps = e.steps[0] / 2.0 ** np.arange(_HALVINGS)
    start = working_grid(e.model, [e.phi], 1e-6)
    laws = [scheme_law(e.chain, h, [e.phi], start, 1e-11) for h in steps]
    biases = np.array([law.mean[0] for law in laws]) - e.truth
    errors = np.array([law.mean_error[0] for law in laws]) + e.reference.error

    # The series may not converge, so trust no more terms than dropping a step leaves unchanged.
    # The smallest step would add mostly rounding.
    fits = [_coefficients(steps[k:-1], biases[k:-1], errors[k:-1]) for k in (0, 1)]
    terms = [row for row in e.expansion if row.power in e.powers and 0 < row.power <= 3]
    for row in terms:
        (fitted, noise), (coarser, _) = (fit[row.power - 1] for fit in fits)
        quantity = f"coefficient of step^{row.power}, fitted against predicted"
        yield Finding(
            "thm:expan",
            quantity,
            row.coefficient,
            (fitted, math.hypot(fitted - coarser, noise)),
            0.01 * abs(row.coefficient),
        )

    for level, power in enumerate(sorted({e.order, *(p for p in e.powers if p > e.order)})[:3]):
        last = np.flatnonzero(np.abs(biases) > 30 * errors)[-3:]
        rate = fit_rate(steps[last], biases[last], errors[last], steps[last])
        yield Finding("thm:expan", f"order at Richardson-Romberg level {level}", power, rate)
        yield Curve("richardson", f"level {level}", steps, np.abs(biases))
        yield guide("richardson", steps, biases, power)
        biases = (2**power * biases[1:] - biases[:-1]) / (2**power - 1)
        errors = (2**power * errors[1:] + errors[:-1]) / (2**power - 1)
        steps = steps[1:]


def _coefficients(steps: np.ndarray, biases: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each power from 1, the coefficient that interpolates the biases, and its error."""
    powers = np.arange(1, len(steps) + 1)
    inverse = np.linalg.inv((steps[:, None] / steps[0]) ** powers) / steps[0] ** powers[:, None]
    return np.column_stack([inverse @ biases, np.linalg.norm(inverse * errors, axis=1)])


def distance(e: Experiment) -> Outcomes:
    """Test functions have every derivative up to order s at most 1 in size.

    A single wave gives a lower bound. On the torus, Cauchy and Schwarz give an upper one.
    """
    e.require_exact()
    p = e.declared_order
    grid = working_grid(e.model, [e.phi], 1e-9)
    s = 2 * p if e.tables(ModelRow)[0].bracket_depth == 0 else 2 * p + 2
    truth = stationary_on(grid, e.model).density
    waves = np.abs(
        np.meshgrid(
            *(
                2 * np.pi * np.fft.fftfreq(a.size, a.length / unit / a.size)
                for a, unit in zip(grid.axes, e.model.units.lengths, strict=True)
            ),
            indexing="ij",
        )
    )
    masses = [_observed_mass(e, h, grid) for h in e.steps]
    spectra = [np.abs(np.fft.fftn((mass - truth).reshape(grid.shape))) for mass in masses]
    distances = {
        "lower bound on rho": [np.max(f / np.maximum(waves.max(axis=0), 1) ** s) for f in spectra]
    }
    if e.model.on_torus:
        weights = (1 + len(waves)) / (1 + np.sum(waves ** (2 * s), axis=0))
        distances["upper bound on rho"] = [math.sqrt(np.sum(weights * f**2)) for f in spectra]
    if e.method.key.noise == "gaussian":
        distances["total variation"] = [np.abs(mass - truth).sum() / 2 for mass in masses]
    errors = np.array([1e-12 + grid.roughness(mass) for mass in masses])
    for name, values in distances.items():
        # Waves that the grid cuts off count in full for total variation, and are damped in rho.
        rate = fit_rate(
            e.steps, np.array(values), errors * (1 if name == "total variation" else 1e-3), e.steps
        )
        yield Finding("cor:invMeasureClose", f"order of the {name}", p, rate, at_least=True)
        yield Curve("distance", name, e.steps, values)
    yield guide("distance", e.steps, np.array(distances["lower bound on rho"]), p)


def _observed_mass(e: Experiment, h: float, grid: Grid) -> np.ndarray:
    mass = stationary([Transfer(e.chain, h, grid)]).density
    if not e.chain.has_output_map:
        return mass
    output_map = replace(e.chain, next_state=e.chain.observed, observed=e.model.state)
    return mass @ Transfer(output_map, h, grid).matrix()


def stein(e: Experiment) -> Outcomes:
    yield from _residual(e)
    yield from _identity(e)


def _test_functions(e: Experiment) -> list[Expr]:
    functions = []
    for x, length in zip(e.model.state[:2], e.model.units.lengths.tolist(), strict=False):
        angle = x / length
        functions += [apply("cos", angle), apply("sin", angle)]
    return functions


def _residual(e: Experiment) -> Outcomes:
    """L of any function has mean zero under the true law. This needs no reference."""
    tests = _test_functions(e)
    pairs = zip(e.model.generator(tests), tests, strict=True)
    kernel = e.kernel([e.controlled(image, test) for image, test in pairs])
    time = max(e.study.time, 100 * e.steps[0])
    replicas = e.affordable(kernel, np.sum(1.25 * time / e.steps), 2**16)
    means, errors = mean_and_error(
        np.stack([e.means(kernel, h, time / 4, time, replicas) for h in e.steps], 1)
    )
    clearest = int(np.argmax(np.min(np.abs(means) / (errors + 1e-300), axis=0)))
    rate = fit_rate(e.steps, means[:, clearest], errors[:, clearest], e.steps)
    yield Finding(
        "sec:stein",
        "order of the residual of L on test functions",
        e.declared_order,
        rate,
        at_least=True,
    )
    yield Curve(
        "residual",
        "clearest test function",
        e.steps,
        np.abs(means[:, clearest]),
        errors[:, clearest],
    )
    yield guide("residual", e.steps, means[:, clearest], e.declared_order)


def _identity(e: Experiment) -> Outcomes:
    """L is applied to a formula for psi, and simulated. The bias is from the transfer operator."""
    kernel = e.kernel([e.controlled(e.model.generator([e.psi])[0], e.psi)])
    time = 200 * e.relaxation
    replicas = e.affordable(kernel, np.sum(1.1 * time / e.steps), 2**16)
    means, errors = mean_and_error(
        np.hstack([e.means(kernel, h, time / 10, time, replicas) for h in e.steps])
    )
    quantity = "mean of L psi at the largest step, against the bias"
    # The formula for psi is good to some digits only, which matters where there is no bias.
    floor = 1e-5 * math.sqrt(e.sigma2 / e.relaxation)
    yield Finding(
        "sec:stein", quantity, e.biases[0], (means[0], errors[0]), 0.05 * abs(e.biases[0]) + floor
    )
    yield Curve("identity", "mean of L psi", e.steps, np.abs(means), errors)
    yield Curve("identity", "exact bias", e.steps, np.abs(e.biases), style="guide")
