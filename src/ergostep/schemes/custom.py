"""A user's own scheme, from stages such as `Y = X + h*f(X) + g(X)*dW`.

The names that stages may use are looked up last, so a study's own name hides any of them.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ergostep.errors import suggest
from ergostep.formula.arithmetic import NAMED
from ergostep.formula.expression import ONE, ZERO, Expr, apply, wrap
from ergostep.formula.functions import FUNCTIONS
from ergostep.formula.loops import sum_over
from ergostep.formula.parser import NAME, FormulaError, Term, names_in, normalise, parse
from ergostep.model.sde import Thermal
from ergostep.schemes.algebra import Algebra, Over, Typed, describe
from ergostep.schemes.stages import Matrix, Stages, Vector, vector

_DRAW, _UNIFORM = re.compile(r"(dW|xi)([2-9]?)"), re.compile(r"u([2-9]|[1-9][0-9])?")
_OF_COEFFICIENTS = {"f": "f(Y)", "g": "g(Y)", "df": "df(Y, v)", "dg": "dg(Y, v)"}
_CALLS = _OF_COEFFICIENTS | {"norm": "norm(v)", "dot": "dot(v, w)", "V": "V(Y)", "F": "F(Y)"}
_NEEDS_KIND = dict.fromkeys(["V", "F", "beta", "friction"], "`kind`")
_NEEDS_KIND |= dict.fromkeys(["q", "p", "mass"], "`kind: langevin`")


class StageError(FormulaError):
    """A mistake under these keys of the scheme."""

    def __init__(self, keys: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.keys = keys


@contextmanager
def _under(*keys: str | int) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise StageError(keys, str(error)) from None


class _Step(Algebra):
    def __init__(self, stages: Stages, names: Mapping[str, Any]) -> None:
        super().__init__(stages, names)
        self.uniforms: dict[str, Expr] = {}

    def _require_kind(self, name: str) -> Any:
        model = self.stages.model
        if not isinstance(model, Thermal) or ("langevin" in _NEEDS_KIND[name]) > self.langevin:
            raise FormulaError(f"'{name}' needs a model with {_NEEDS_KIND[name]}.")
        return model

    def _by_position(self, entries: Sequence[Any], for_clock: Expr) -> Typed:
        clock = [for_clock] * (bool(self.stages.model.period) and not self.langevin)
        return Typed(
            vector(map(wrap, [*entries, *clock])), "position" if self.langevin else "state"
        )

    def lookup(self, name: str) -> Any:
        s, n = self.stages, len(self.stages.model.forces)
        if name in self.names or name in FUNCTIONS:
            return super().lookup(name)
        if draw := _DRAW.fullmatch(name):
            xi = s.draw_by_position() if self.langevin else s.draw()
            over: Over = "position" if self.langevin else "noise"
            self.names[f"xi{draw[2]}"] = Typed(xi, over)
            self.names[f"dW{draw[2]}"] = Typed(xi * s.sqrt_h, over)
            return self.names[name]
        if _UNIFORM.fullmatch(name):
            self.uniforms[name] = self.uniforms.get(name) or s.fresh(None, "uniform")
            return self.uniforms[name]
        if name in _CALLS:
            raise FormulaError(f"'{name}' needs its argument, as in {_CALLS[name]}.")
        if name not in _NEEDS_KIND:
            raise FormulaError(f"'{name}' is an unknown name. {suggest(name, [*self.names, 'dW'])}")
        model = self._require_kind(name)
        if name in ("q", "p"):
            return Typed(s.x[:n] if name == "q" else s.x[n : 2 * n], "position")
        values = getattr(model, name)
        alike = len(set(values)) == 1 and isinstance(values[0], float)
        return values[0] if alike else self._by_position(values, ONE)

    def call(self, name: str, args: Sequence[Any]) -> Any:
        if name not in _CALLS:
            return super().call(name, args)
        timed = name in ("V", "F") and len(args) == 2 and self.langevin
        if len(args) != _CALLS[name].count(",") + 1 + timed:
            raise FormulaError(f"'{name}' is written {_CALLS[name]}.")
        if name in ("norm", "dot"):
            return self._norm(args[0]) if name == "norm" else self._sum(self.multiply(*args))
        if name in ("V", "F"):
            return self._of_potential(name, *args)
        s = self.stages
        y, *direction = (self.entries(arg, "state", f"{name}'s argument") for arg in args)

        def evaluate(functions: Sequence[Expr]) -> Vector:
            return s.slope(functions, y, direction[0]) if direction else s.at(functions, y)

        if name[-1] == "f":
            return Typed(evaluate(s.model.drift), "state")
        return s.g(s.x).with_entries(evaluate)

    def _sum(self, value: Any) -> Any:
        """Over all coordinates but the clock."""
        if isinstance(value, float | Expr):
            return value
        over = value.over if isinstance(value, Typed) else "state"
        entries = self.entries(value, over, "a sum's argument")
        entries = entries[self.stages.moving] if over == "state" else entries
        pairs = zip(entries, self.lengths(over), strict=False)
        return self.total([sum_over(entry, length or 1) for entry, length in pairs])

    def _norm(self, value: Any) -> Expr:
        if isinstance(value, Typed) and value.over == "state":
            return self.stages.norm(value.entries[self.stages.moving])
        squared = self.operate("pow", [value, 2.0])
        return apply("sqrt", wrap(self._sum(squared)))

    def _of_potential(self, name: str, point: Any, later: Any = 0.0) -> Any:
        """Positions carry no clock, so `later` is the time since the step began."""
        s, model = self.stages, self._require_kind(name)
        if not isinstance(later, float | Expr):
            raise FormulaError(f"the second argument of {name} is a time, as in {name}(q, h/2).")
        if (q := self.converted(point, "position")) is not None:
            y = vector([*q, *s.x[len(q) : 2 * len(q)], *(s.x[2 * len(q) :] + later)])
        else:
            y = self.entries(point, "state", f"{name}'s argument")
        return s.V(y) if name == "V" else self._by_position(list(s.at(model.force, y)), ZERO)

    def _claim(self, name: str) -> None:
        if name in self.names or name in _OF_COEFFICIENTS or _DRAW.fullmatch(name):
            raise FormulaError(f"'{name}' already has a value. Choose a new name, such as {name}'.")

    def assign(self, stage: str) -> str:
        match = re.fullmatch(rf"\s*({NAME}'*)\s*=(.*)", normalise(stage), re.DOTALL)
        if not match:
            raise FormulaError("is not a stage. Write `name = formula`, as in Y = X + h*f(X).")
        name, term = match[1], parse(match[2])
        self._claim(name)
        self.names[name] = self._solve(name, term) if name in names_in(term) else self(term)
        return name

    def _solve(self, name: str, term: Term) -> Typed:
        s, n = self.stages, len(self.stages.model.forces)

        def solved(over: Over, guess: Vector) -> Typed:
            def image(y: Vector) -> Vector:
                self.names[name] = Typed(y, over)
                return self.entries(self(term), over, "an implicit stage")

            return Typed(s.solve(image, guess), over)

        try:
            return solved("state", s.x)
        except FormulaError:
            if not self.langevin:
                raise
        if name in ("q", "p"):
            raise FormulaError(f"'{name}' already has a value. Choose a new name, such as {name}1.")
        return solved("position", s.x[n : 2 * n] if name[0] == "p" else s.x[:n])

    def remember(self, name: str, value: Any, over: Over | None) -> None:
        """A number is repeated over the vector `over`, if that is given."""
        if not re.fullmatch(NAME, name):
            raise FormulaError("is not a name. Use letters, digits and underscores.")
        self._claim(name)
        s = self.stages
        if isinstance(value, Matrix):
            self.names[name] = value.with_entries(lambda entries: s.remember(vector(entries)))
        elif over := value.over if isinstance(value, Typed) else over:
            lengths = self.lengths(over)
            first = value.entries if isinstance(value, Typed) else [wrap(value)] * len(lengths)
            self.names[name] = Typed(s.remember(vector(first), lengths), over)
        else:
            (self.names[name],) = s.remember(vector([wrap(value)]))

    def update(self, name: str) -> None:
        old, new = self.names[name], self.names[f"{name}'"]
        if isinstance(old, Typed):
            new = self.total([new, Typed(0 * old.entries, old.over)])
        if describe(old) != describe(new):
            raise FormulaError(f"'{name}' starts as {describe(old)}, and becomes {describe(new)}.")
        self.stages.memory |= zip(_flat(old), _flat(new), strict=True)

    def next_state(self, last: str) -> Vector:
        s = self.stages
        q, p = (self.converted(self.names.get(name), "position") for name in ("q'", "p'"))
        if q is not None and p is not None:
            y = vector([*q, *p, *s.x[2 * len(q) :]])
        elif self.converted(self.names[last], "position") is not None:
            raise FormulaError("the stages must give both q' and p', or end with X'.")
        else:
            y = self.entries(self.names[last], "state", "the last stage").copy()
        if s.model.period:  # Time passes, also when a move is rejected.
            y[-1] = s.x[-1] + s.h
        return y


def _flat(value: Any) -> list[Expr]:
    if isinstance(value, Matrix):
        return [entry for column in value.columns for entry in column.values()]
    return list(value.entries) if isinstance(value, Typed) else [wrap(value)]


def is_entrywise(texts: Sequence[str]) -> bool:
    """Whether no stage is implicit or takes a slope. One that cannot be read is reported later."""
    for text in texts:
        name, _, formula = normalise(text).partition("=")
        with suppress(FormulaError):
            if {name.strip(), "df", "dg"} & names_in(parse(formula), NAMED):
                return False
    return True


@dataclass(frozen=True)
class OwnScheme:
    """The last stage is the next state. A stage with its own name on the right is implicit."""

    stages: Sequence[str]
    memory: Mapping[str, str]
    observe: str | None
    names: Mapping[str, Any]

    def __call__(self, s: Stages) -> Vector:
        """A memory that starts as a number may be a vector. The first reading to work holds."""
        draws: Over = "position" if _Step(s, {}).langevin else "noise"
        kinds: list[Over | None] = [None, "state", draws]
        errors = []
        for overs in itertools.product(kinds, repeat=len(self.memory)) if self.memory else ():
            try:
                self._run(s.anew(), overs)
            except StageError as error:
                errors.append(error)
            else:
                return self._run(s, overs)
        if errors:
            raise max(
                errors, key=lambda error: (error.keys[0] == "stages", str(error.keys[1:]).zfill(9))
            )
        return self._run(s, ())

    def _run(self, s: Stages, overs: Sequence[Over | None]) -> Vector:
        step, last = _Step(s, self.names), None
        memory = list(map(normalise, self.memory))
        firsts = []
        for key, text in self.memory.items():
            with _under("memory", key):
                firsts.append(step(parse(text)))
        for key, name, first, over in zip(self.memory, memory, firsts, overs, strict=True):
            with _under("memory", key):
                step.remember(name, first, over)
        for index, text in enumerate(self.stages):
            with _under("stages", index):
                name = step.assign(text)
                if name.endswith("'") and name[:-1] in memory:
                    step.update(name[:-1])
                else:
                    last = index, name
        with _under("stages", last[0] if last else 0):
            if last is None:
                raise FormulaError("updates only the memory. Add the next state, as X' = ...")
            next_state = step.next_state(last[1])
        if self.observe:
            with _under("observe"):
                s.observed = step.entries(step(parse(self.observe)), "state", "the observed point")
        return next_state
