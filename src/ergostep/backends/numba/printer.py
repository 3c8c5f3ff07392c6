"""Expressions as statements of a kernel."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from textwrap import indent

from ergostep.formula import implicit
from ergostep.formula.expression import Expr, walk

_LONGEST_INLINE = 50
_LANE_NAMES = {"max": "maximum", "pow": "power", "where": "choose"}
_SCALAR_FORMS = {
    "max": "max({}, {})",
    "abs": "abs({})",
    "sign": "numpy.sign({})",
    "floor": "numpy.floor({})",
    "less": "(1.0 * ({} < {}))",
    "where": "(({1}) if {0} else ({2}))",
    "logsumexp": "numpy.logaddexp({}, {})",
    "softplus": "numpy.logaddexp(0.0, {})",
    "logistic": "math.exp(-numpy.logaddexp(0.0, -({})))",
}

_NEWTON = """\
{start}
busy = splat(0.0) < 1.0
best = tolerance = splat(math.inf)
for iteration in range({iterations}):
{body}
    if iteration == 0:
        tolerance = {relative!r} * sqrt({misfit}) + {rounding!r} * ({scale})
    settled = ~({size} > tolerance)
    forward = settled | ({misfit} < best)
    best = where(forward, {misfit}, best)
{moves}
    unsolved = unsolved | (busy & ({pivot} <= 0.0))
    busy = busy & ~settled & ~unsolved
    if not any_lane(busy):
        break
unsolved = unsolved | busy"""


class Printer:
    """Gives a name to each value that is used twice, and writes the others in place."""

    def __init__(self, names: Mapping[Expr, str], counter: Iterator[int] | None = None) -> None:
        self.names = dict(names)
        self.counter = counter or count()
        self.lines: list[str] = []
        self.roots: dict[Expr, list[str]] = {}

    def scope(self, names: Mapping[Expr, str]) -> "Printer":
        """A printer for a nested block, which sees the values named so far."""
        return self.fresh({**self.names, **names})

    def fresh(self, names: Mapping[Expr, str]) -> "Printer":
        return Printer(names, self.counter)

    def within_solve(self, solve: Expr, names: Mapping[Expr, str]) -> "Printer":
        """A printer for one iteration, which sees only the unknowns and the inputs."""
        return self.fresh(names)

    def is_scalar(self, expr: Expr) -> bool:
        """Whether the kernel holds it as one number, and not in lanes."""
        return expr.uniform

    def emit(self, outputs: Sequence[Expr]) -> list[str]:
        """Add the statements that compute `outputs`, and return a name or literal for each."""
        order = walk(outputs, self.names)
        uses = Counter(arg for expr in order for arg in expr.args)
        kept = {*outputs, *(arg for expr in order if expr.op == "solve" for arg in expr.args)}
        self.text = dict(self.names)
        self.products: dict[Expr, tuple[str, str]] = {}
        self.angles: dict[Expr, int] = {}
        for expr in order:
            self.text[expr] = text = self._print(expr)
            simple = text.isidentifier() or expr.op in ("constant", "solve")
            if not simple and (uses[expr] > 1 or expr in kept or len(text) > _LONGEST_INLINE):
                self.products.pop(expr, None)
                self.text[expr] = self._assign(text)
            if simple or self.text[expr] != text:
                self.names[expr] = self.text[expr]
        return [self.text[expr] for expr in outputs]

    def _assign(self, text: str) -> str:
        name = f"t{next(self.counter)}"
        self.lines.append(f"{name} = {_bare(text)}")
        return name

    def _print(self, expr: Expr) -> str:
        args = [self.text[arg] for arg in expr.args]
        if expr.op == "constant":
            return repr(expr.value)
        if expr.op == "solve":
            self.roots[expr] = self._newton(expr, args)
            return ""
        if expr.op == "root":
            return self.roots[expr.args[0]][expr.value]
        if expr.op == "add":
            return self._sum(expr, args)
        if expr.op == "mul":
            self.products[expr] = args[0], args[1]
            return f"(-{args[1]})" if args[0] == "-1.0" else f"({args[0]} * {args[1]})"
        if expr.op == "div":
            return f"({args[0]} / {args[1]})"
        listed = ", ".join(map(_bare, args))
        if self.is_scalar(expr):
            return _SCALAR_FORMS.get(expr.op, f"math.{expr.op}({listed})").format(*map(_bare, args))
        if expr.op in ("sin", "cos"):
            if expr.args[0] not in self.angles:
                n = self.angles[expr.args[0]] = next(self.counter)
                self.lines.append(f"sin{n}, cos{n} = sincos({listed})")
            return f"{expr.op}{self.angles[expr.args[0]]}"
        return f"{_LANE_NAMES.get(expr.op, expr.op)}({listed})"

    def _sum(self, expr: Expr, args: list[str]) -> str:
        for i in (1, 0):
            if expr.args[i] in self.products and not self.is_scalar(expr.args[i]):
                left, right = self.products[expr.args[i]]
                if left == "-1.0":
                    return f"({args[1 - i]} - {right})"
                return f"fma({_bare(left)}, {_bare(right)}, {_bare(args[1 - i])})"
        return f"({args[0]} + {args[1]})"

    def _newton(self, solve: Expr, args: list[str]) -> list[str]:
        """A lane stops moving once it has settled, so that its neighbours cannot change it."""
        newton: implicit.Newton = solve.value
        roots = [f"y{next(self.counter)}" for _ in newton.unknowns]
        known = zip((*newton.unknowns, *newton.inputs), roots + args[len(roots) :], strict=True)
        body = self.within_solve(solve, dict(known))
        misfit, pivot, *corrections = body.emit(newton.outputs)
        if self.is_scalar(newton.pivot):
            pivot = f"splat({pivot})"
        moves = []
        for y, correction in zip(roots, corrections, strict=True):
            moves.append(f"move_{y} = where(forward, {correction}, 0.5 * move_{y})")
            moves.append(f"{y} = where(busy, {y} - where(forward, move_{y}, -move_{y}), {y})")
        guesses = zip(roots, args, strict=False)
        self.lines += _NEWTON.format(
            start="\n".join(f"{y}, move_{y} = {guess}, splat(0.0)" for y, guess in guesses),
            iterations=implicit.MAX_ITERATIONS,
            body=indent("\n".join(body.lines), "    "),
            relative=implicit.RELATIVE_TOLERANCE,
            rounding=implicit.ROUNDING,
            scale=" + ".join(f"abs({y})" for y in roots),
            size=" + ".join(f"abs({correction})" for correction in corrections),
            misfit=misfit,
            pivot=pivot,
            moves=indent("\n".join(moves), "    "),
        ).splitlines()
        return roots


def _bare(text: str) -> str:
    """Without the brackets that the printer puts round every operation."""
    return text[1:-1] if text.startswith("(") else text
