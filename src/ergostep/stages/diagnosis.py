"""Holding a run's averages against the model: what the samples alone cannot show."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ergostep.analysis.average import Average
from ergostep.analysis.blocks import Estimate
from ergostep.diagnostics.balance import is_unbiased
from ergostep.diagnostics.landscape import landscape_of
from ergostep.diagnostics.resolution import Resolution
from ergostep.diagnostics.tails import tail_status
from ergostep.diagnostics.wells import omission
from ergostep.formula.expression import Expr
from ergostep.model.smoothness import switches_in_time
from ergostep.schemes.scheme import Method
from ergostep.sources.chains.run import Run
from ergostep.status import OK, Cause, Status
from ergostep.storage.records import AverageRow, ReferenceRow
from ergostep.study.study import ModelStudy

# As for the start's bias: half a standard error already lowers a 95% interval's coverage to 92%.
_TOLERATED_SHIFT = 0.5
# With fewer states than this expected in a well, the paths may have been there unseen.
_EXPECTED_VISITS = 7


class Diagnosis:
    def __init__(self, study: ModelStudy, method: Method, run: Run, states: np.ndarray) -> None:
        """`states` is indexed [row of the kernel, state]."""
        self.study, self.model, self.run = study, study.model, run
        self.states, self.unbiased = states[: study.model.dimension], is_unbiased(method)
        self.resolution = Resolution(method, run.step, states)
        self.omission = omission(study.model, study.functions, self.states)

    def judge(self, found: Average, reference: ReferenceRow, of_tests: Status = OK) -> Average:
        quantity = self.study.quantities[reference.observable]
        phi, stuck = quantity.function, found.status.cause is Cause.NEVER_VARIED
        if (stuck or phi.uniform) and (value := quantity.constant_value(self.model)) is not None:
            return Average(Estimate(value, 0.0, math.inf), finite_time_bias=0.0)
        # A Metropolis test sees the jump that the force misses.
        seen = self.unbiased and reference.status.cause is Cause.DISCONTINUOUS
        if reference.status.faults_model and not seen:
            return replace(found, status=reference.status)
        if stuck and self._is_cancelled(phi):
            rounding = 1e-14 * abs(found.estimate.mean) or 1e-100
            found = Average(Estimate(found.estimate.mean, rounding, 30), finite_time_bias=0.0)
        found = self._over_whole_periods(found, phi)
        statuses = (
            of_tests,
            self._of_wells(found, reference),
            tail_status(self.model, phi),
            OK if self.unbiased else self.resolution.pole_status(phi),
            self._of_phases(found, phi),
        )
        # A step too large for a narrow feature is part of the bias, if a smaller one resolves it.
        last = (
            [self.resolution.status]
            if self.run.step == self.study.steps[-1] and not self.unbiased
            else []
        )
        return replace(
            found, status=next((s for s in (*statuses, *last, found.status) if s != OK), OK)
        )

    def with_resolution(self, row: AverageRow, parts: Sequence[str]) -> AverageRow:
        """`parts` are the plain quantities that the row rests on."""
        functions = [self.study.quantities[name].function for name in parts]
        rate = max(map(self.resolution.fastest_rate, functions))
        power = float(np.fmin.reduce(list(map(self.resolution.kink_power, functions))))
        return replace(row, fastest_rate=rate, kink_power=power)

    def _over_whole_periods(self, found: Average, phi: Expr) -> Average:
        """A run and its blocks end within half a step of a whole period, in every replica alike."""
        if not (period := self.model.period):
            return found
        states = self.states[:, :4096].copy()
        states[-1] = np.linspace(0, period, states.shape[1])
        swing, run = np.ptp(self.model.at([phi], states)) / 2, self.run
        time = run.length * run.step
        leftover = swing * abs(time - round(time / period) * period) / time
        estimate = replace(
            found.estimate, std_error=math.hypot(found.estimate.std_error, leftover / 2)
        )
        spurious = (
            found.status.cause is Cause.NOT_EQUILIBRATED
            and abs(found.finite_time_bias) < swing * run.step / time
        )
        return replace(found, estimate=estimate, status=OK if spurious else found.status)

    def _of_phases(self, found: Average, phi: Expr) -> Status:
        """A step of m/n periods meets n phases, and so moves a switch by up to 1/n of a period."""
        model, step = self.model, self.run.step
        functions = [*model.drift, *model.variances, phi]
        if not model.period or not switches_in_time(model, functions, self.states[:, -1]):
            return OK
        share = step / model.period
        phases = Fraction(share).limit_denominator(self.run.length)
        if abs(share - phases) * self.run.length > 0.5 / phases.denominator:
            return OK  # The run drifts from each of these phases to the next.
        swing = np.ptp(model.at([phi], self.states[:, :4096]))
        if not swing / phases.denominator > 4 * _TOLERATED_SHIFT * found.estimate.std_error:
            return OK
        return Status(
            Cause.IRREGULAR,
            f"a formula switches in time, and the step {step:g} meets only {phases.denominator} "
            "phases of the period, which moves the switch. Use steps that do not divide the "
            f"period, such as {step * 0.9871:.4g}",
        )

    def _is_cancelled(self, phi: Expr) -> bool:
        """Whether phi itself varied, so that an exact control variate has left only rounding."""
        values = self.model.at([phi], self.states[:, :4096])[0]
        return self.study.control_variates and np.ptp(values) > 1e-12 * np.abs(values).max()

    def _of_wells(self, found: Average, reference: ReferenceRow) -> Status:
        if (missed := self.omission) is None:
            return OK
        shift = missed.shifts[list(self.study.quantities).index(reference.observable)]
        if not abs(shift) > _TOLERATED_SHIFT * np.nan_to_num(found.estimate.std_error):
            return OK
        weighed = landscape_of(self.model).is_gradient
        sure = weighed and missed.weight * self.states.shape[1] > _EXPECTED_VISITS
        # Where the evidence is thin, a reference within reach of the average is the better judge.
        if not sure and abs(found.estimate.mean - reference.mean) < abs(shift) / 2:
            return OK
        size = f"about {missed.weight:.2g} of the mass, and" if weighed else "an unknown mass, and"
        return Status(
            Cause.UNVISITED_WELL,
            f"no replica was seen in the well at {self.model.describe(missed.heaviest.position)}. "
            f"The wells that were missed hold {size} may move the mean by {shift:.2g}. Run for "
            "longer, or from several starts",
        )
