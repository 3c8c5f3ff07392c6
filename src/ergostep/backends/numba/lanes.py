"""A Numba type that holds one value for each of several replicas, and its operations.

A kernel written with these reads as scalar code and is vectorised by construction, where LLVM's
own loop vectoriser gives up on Newton loops and on long bodies.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from ergostep.backends.numba import maths
from ergostep.backends.numba.vector import BIT, FLOAT, Vec


class Lanes(types.Type):
    """`width` floats, or as many flags if it is a `mask`."""

    def __init__(self, width: int, mask: bool = False) -> None:
        self.width, self.mask = width, mask
        super().__init__(f"{'Mask' if mask else 'Lanes'}{width}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(BIT if kind.mask else FLOAT, kind.width))


def _width(kinds: Any) -> int | None:
    return next((kind.width for kind in kinds if isinstance(kind, Lanes)), None)


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Vec]:
    """The arguments, with each scalar repeated in every lane."""
    width = _width(signature.args) or 1
    return [
        Vec(builder, arg)
        if isinstance(kind, Lanes)
        else Vec.splat(builder, context.cast(builder, arg, kind, types.float64), width)
        for kind, arg in zip(signature.args, args, strict=True)
    ]


def _define(key: Any, arity: int, function: Callable[..., Any], result: Any = Lanes) -> Any:
    """Make `key` callable in kernels, on any mix of lanes and scalars with some lanes in it."""

    def typer(*kinds: Any) -> Any:
        return result(width) if (width := _width(kinds)) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = function(*_vectors(context, builder, signature, args))
        if isinstance(value, tuple):
            return context.make_tuple(builder, signature.return_type, [v.value for v in value])
        return value.value if isinstance(value, Vec) else value

    # Numba reads the number of arguments from the typer's signature.
    typers = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 3: lambda a, b, c: typer(a, b, c)}
    type_callable(key)(lambda context: typers[arity])
    for pattern in range(1, 2**arity):
        kinds = [Lanes if pattern >> i & 1 else types.Number for i in range(arity)]
        lower_builtin(key, *kinds)(lower)
    return key


def _function(name: str, arity: int, function: Callable[..., Any], result: Any = Lanes) -> Any:
    def stub(*args: Any) -> None:
        raise TypeError(f"{name} works only inside a kernel")

    stub.__name__ = stub.__qualname__ = name
    return _define(stub, arity, function, result)


def _mask(width: int) -> Lanes:
    return Lanes(width, mask=True)


for _operator in (operator.add, operator.sub, operator.mul, operator.truediv):
    _define(_operator, 2, _operator)
for _operator in (operator.lt, operator.le, operator.gt, operator.and_, operator.or_):
    _define(_operator, 2, _operator, _mask)
_define(operator.invert, 1, operator.invert, _mask)
_define(operator.neg, 1, operator.neg)
_define(abs, 1, abs)

fma = _function("fma", 3, Vec.fma)
where = _function("where", 3, lambda mask, yes, no: yes.where(mask, no))
any_lane = _function("any_lane", 1, Vec.any, lambda width: types.boolean)
sincos = _function("sincos", 1, maths.sincos, lambda width: types.UniTuple(Lanes(width), 2))
maximum = _function("maximum", 2, maths.maximum)
power = _function("power", 2, maths.power)
wrap = _function("wrap", 2, maths.wrap)
exp = _function("exp", 1, maths.exp)
expm1 = _function("expm1", 1, maths.expm1)
log = _function("log", 1, maths.log)
log1p = _function("log1p", 1, maths.log1p)
sinh = _function("sinh", 1, maths.sinh)
cosh = _function("cosh", 1, maths.cosh)
tanh = _function("tanh", 1, maths.tanh)
sign = _function("sign", 1, maths.sign)
less = _function("less", 2, maths.less)
coin = _function("coin", 2, lambda u, p: u.like(1.0).where(u < p, 0.0))
choose = _function("choose", 3, lambda flag, yes, no: no.where(flag.compare("==", 0.0), yes))
logsumexp = _function("logsumexp", 2, maths.logsumexp)
softplus = _function("softplus", 1, lambda x: maths.logsumexp(x, x.like(0.0)))
logistic = _function("logistic", 1, maths.logistic)
floor = _function("floor", 1, lambda x: x.intrinsic("floor"))
sqrt = _function("sqrt", 1, lambda x: x.intrinsic("sqrt"))
atan2 = _function("atan2", 2, maths.atan2)
atan = _function("atan", 1, lambda x: maths.atan2(x, x.like(1.0)))
asin = _function("asin", 1, lambda x: maths.atan2(x, maths.other_leg(x)))
acos = _function("acos", 1, lambda x: maths.atan2(maths.other_leg(x), x))
asinh = _function("asinh", 1, maths.asinh)
acosh = _function("acosh", 1, maths.acosh)
atanh = _function("atanh", 1, maths.atanh)
erf = _function("erf", 1, maths.erf)
