"""From the `model` section of a study to a checked Ito SDE."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ergostep.formula.derivative import jacobian
from ergostep.formula.expression import ZERO, Expr, lift_roots, symbols_of, wrap
from ergostep.formula.parser import FormulaError
from ergostep.model.checks import Checker
from ergostep.model.sde import Column, Langevin, Model, state_symbol
from ergostep.model.space import Circle, Coordinate, Line
from ergostep.study.document import Document, Place
from ergostep.study.schema import ModelSpec
from ergostep.study.scope import Indices, Scope

# For each kind of model: the keys that it needs, and those that it may have.
_KEYS = {
    None: (["drift", "diffusion"], []),
    "overdamped": (["potential"], ["beta"]),
    "langevin": (["potential"], ["beta", "friction", "mass"]),
}


class Builder:
    """Builds the model, and then any further function of its state."""

    def __init__(self, document: Document, spec: ModelSpec, start: Mapping[str, str]) -> None:
        self.spec = spec
        self.scope = Scope(document, spec.parameters)
        self._require_keys()
        self.coordinates = self._coordinates(start)
        self.state = tuple(map(state_symbol, range(len(self.coordinates))))
        self._coefficients: list[tuple[Place, Expr]] = []
        self.model = self._in_potential() if spec.kind else self._from_coefficients()

    def function(self, text: str) -> Expr:
        expr = self.scope.expression(text)
        self.checker.require_function(expr)
        return expr

    def _coefficient(self, place: Place, text: str, indices: Indices) -> Expr:
        """It is checked once the model is whole, and so has units."""
        with self.scope.at(*place):
            self._coefficients.append((place, self.scope.expression(text, **indices)))
        return self._coefficients[-1][1]

    def _from_coefficients(self) -> Model:
        model = Model(self.coordinates, self._drift(), self._diffusion())
        self.checker = Checker(model)
        for place, expr in self._coefficients:
            with self.scope.at(*place):
                self.checker.require_function(expr)
        if self.spec.calculus == "ito":
            return model
        drift = tuple(f + c for f, c in zip(model.drift, model.ito_correction(), strict=True))
        self._require_derivatives(drift, "diffusion")
        return replace(model, drift=drift)

    @property
    def warnings(self) -> list[str]:
        """Of what is valid, but is often written by mistake."""
        rows = self.scope.document.data["model"].get("diffusion") or {}
        shared = [key for key, row in rows.items() if isinstance(row, str) and row != "0"]
        if len(shared) < 2:
            return []
        (x, a), (y, b) = ((key, rows[key]) for key in shared[:2])
        return [
            f"One and the same noise drives {', '.join(shared[:6])}, since each has a single value "
            f"under `diffusion`. For independent noises write {{{x}: [{a}, 0], {y}: [0, {b}]}}. "
            f"To keep the shared noise and end this warning, write {{{x}: [{a}], {y}: [{b}]}}."
        ]

    def _require_keys(self) -> None:
        needed, optional = _KEYS[self.spec.kind]
        given = self.spec.model_fields_set - {"state", "parameters", "calculus", "kind"}
        kind = f"`kind: {self.spec.kind}`" if self.spec.kind else "a model with no `kind`"
        for key in sorted(given - {*needed, *optional}):
            raise self.scope.document.error(
                ("model", key),
                f"does not belong in {kind}, which takes {', '.join(needed + optional)}. "
                "Delete it, or set `kind` to overdamped or langevin.",
            )
        for key in needed:
            if key not in given:
                raise self.scope.document.error(("model", key), f"is missing, and {kind} needs it.")

    def _coordinates(self, start: Mapping[str, str]) -> tuple[Coordinate, ...]:
        declared = [(key, key, text) for key, text in self.spec.state.items()]
        if self.spec.kind == "langevin":
            declared += [(key, f"p_{key}", "real") for key in self.spec.state]
        coordinates = []
        for key, name, text in declared:
            with self.scope.at("model", "state", key):
                space = Line() if text.casefold() == "real" else Circle(self.scope.positive(text))
                coordinates += [Coordinate(member, space) for member in self.scope.declare(name)]
        for i, (key, indices) in self.scope.entries(("start",), start).items():
            with self.scope.at("start", key):
                value = self.scope.constant(start[key], **indices)
                coordinates[i] = replace(coordinates[i], start=value)
        return tuple(coordinates)

    def _for_each_coordinate(self, key: str, table: Any) -> list[tuple[str, Indices]]:
        entries = self.scope.entries(("model", key), table)
        for i, coordinate in enumerate(self.coordinates):
            if i not in entries:
                raise self.scope.document.error(
                    ("model", key), f"has nothing for {coordinate.name}. Add it, even if it is 0."
                )
        return [entries[i] for i in range(len(self.coordinates))]

    def _drift(self) -> tuple[Expr, ...]:
        table, drift = self.spec.drift or {}, []
        for key, indices in self._for_each_coordinate("drift", table):
            drift.append(self._coefficient(("model", "drift", key), table[key], indices))
        return tuple(drift)

    def _diffusion(self) -> tuple[Column, ...]:
        table = self.spec.diffusion or {}
        columns: dict[str | int, Column] = {}
        width = None
        for i, (key, indices) in enumerate(self._for_each_coordinate("diffusion", table)):
            row = table[key]
            with self.scope.at("model", "diffusion", key):
                if 0 in row and indices and row != {0: "0"}:
                    raise FormulaError(
                        "a list would give the whole family the same noise. Name the Wiener "
                        "processes: `W[i]: 1` is one for each member, `W: 1` is one for all."
                    )
                if 0 in row and not indices and len(row) != (width := width or len(row)):
                    raise FormulaError(
                        f"has {len(row)} entries where another row has {width}. Every row needs "
                        "one entry for each Wiener process: fill it up with zeros."
                    )
            for name, text in row.items():
                with self.scope.at("model", "diffusion", key, name):
                    label = name if isinstance(name, int) else self.scope.label(name, **indices)
                entry = self._coefficient(("model", "diffusion", key, name), text, indices)
                column = columns.setdefault(label, {})
                column[i] = column.get(i, ZERO) + entry
        nonzero = ({i: e for i, e in c.items() if e is not ZERO} for c in columns.values())
        return tuple(column for column in nonzero if column)

    def _in_potential(self) -> Model:
        constants = []
        for key in ("mass", "friction", "beta"):
            with self.scope.at("model", key):
                constants.append(self.scope.positive(getattr(self.spec, key)))
        count = len(self.state) // (2 if self.spec.kind == "langevin" else 1)
        with self.scope.at("model", "potential"):
            potential = self.scope.expression(self.spec.potential or "")
            if symbols_of([potential]) - set(self.state[:count]):
                raise FormulaError("must depend on the positions alone, not on a momentum.")
            model = self._dynamics(potential, count, *constants)
            self.checker = Checker(model)
            self.checker.require_finite(potential)
            lifted = not np.isfinite(model.at(model.forces, self.checker.points)).all()
            if lifted:
                model = self._dynamics(lift_roots([potential])[0], count, *constants)
        # Only the force need be periodic: a tilted potential is not.
        self._require_derivatives(model.forces, "potential", poles=lifted)
        return model

    def _dynamics(
        self, potential: Expr, count: int, mass: float, friction: float, beta: float
    ) -> Model:
        gradient, energy = jacobian([potential], self.state)[0], beta * potential
        force = tuple(-gradient.get(i, ZERO) for i in range(count))
        if self.spec.kind == "overdamped":
            noise = tuple({i: wrap(math.sqrt(2 / beta))} for i in range(count))
            return Model(self.coordinates, force, noise, energy=energy)
        momenta = self.state[count:]
        drift = [p / mass for p in momenta]
        drift += [f - friction * p for f, p in zip(force, momenta, strict=True)]
        strength = wrap(math.sqrt(2 * friction * mass / beta))
        noise = tuple({count + i: strength} for i in range(count))
        return Langevin(
            self.coordinates, tuple(drift), noise, force, mass, friction, beta, energy=energy
        )

    def _require_derivatives(
        self, derivatives: tuple[Expr, ...], key: str, *, poles: bool = False
    ) -> None:
        with self.scope.at("model", key):
            try:
                for expr in derivatives:
                    self.checker.require_function(expr, poles=poles)
            except FormulaError as error:
                raise FormulaError(f"its derivative {error}") from None
