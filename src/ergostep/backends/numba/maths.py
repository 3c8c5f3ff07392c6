"""Elementary functions on vectors, without branches or library calls.

Each reduces its argument exactly and evaluates a polynomial that interpolates at Chebyshev
nodes of the reduced range, with the lowest degree whose error is below rounding.
"""

import math
from collections.abc import Sequence

from ergostep.backends.numba.vector import Vec

# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2**52
_SIGN = 1 << 63
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)
# fmt: off
_SIN = (  # (sin(r)/r - 1)/r^2 in r^2, for |r| <= pi/4
    -0.16666666666666666, 0.008333333333330925, -0.00019841269836722418, 2.755731608381636e-06,
    -2.5051127944014188e-08, 1.5917848524808262e-10,
)
_COS = (  # cos(r) in r^2
    1.0, -0.5, 0.04166666666666664, -0.0013888888888880693, 2.4801587293630193e-05,
    -2.7557315544387844e-07, 2.087588326175103e-09, -1.1367793938832811e-11,
)
_LOG = (  # 2 atanh(s)/s in s^2, for |s| <= 3 - sqrt(8)
    2.0, 0.666666666666667, 0.3999999999989889, 0.28571428626253836, 0.22222211089379496,
    0.1818289243253687, 0.15331611722055008, 0.14617807153417325,
)
_EXP = (  # (exp(r) - 1 - r)/r^2 in r, for |r| <= log(2)/2
    0.5, 0.1666666666666667, 0.04166666666666667, 0.00833333333332612, 0.0013888888888883737,
    0.00019841269874873975, 2.480158732558584e-05, 2.755725533255441e-06, 2.7557273594799413e-07,
    2.510524515390137e-08, 2.0914707069612355e-09,
)
_ATAN = (  # (atan(t)/t - 1)/t^2 in t^2, for |t| <= tan(pi/8)
    -0.3333333333333333, 0.19999999999995513, -0.1428571428466518, 0.11111111015146714,
    -0.0909090457366906, 0.07692183087342026, -0.06664509989818045, 0.058581362519061465,
    -0.05085383488842831, 0.03922974453661223, -0.019174543572021332,
)
_ERF = (  # erf(x)/x in x^2, for |x| <= 1
    1.1283791670955126, -0.37612638903183543, 0.11283791670945006, -0.02686617064323777,
    0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707, -1.492473690741966e-05,
    1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08, -7.795898827002142e-10,
)
_ERFC = (  # erfc(x) exp(x^2) in (x - 3)/(x + 3), for 1 <= x <= 6
    0.17900115118138996, -0.32623356004303716, 0.24560380171233195, -0.15011593650078744,
    0.07166583719774874, -0.024392499318273194, 0.004269136347508256, 0.0007077464443901538,
    -0.0005970623517093284, 4.525472635483354e-05, 6.406182073530546e-05, -1.284889451252353e-05,
    -8.008021319412685e-06, 2.023603179641757e-06, 1.2801900862962662e-06,
)
# fmt: on


def _polynomial(x: Vec, coefficients: Sequence[float]) -> Vec:
    value = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value.fma(x, coefficient)
    return value


def _reduce(x: Vec, unit: Sequence[float]) -> tuple[Vec, Vec]:
    """x as k * sum(unit) + r. Returns r, and bits that end in k."""
    shifted = x.fma(1 / unit[0], _ROUNDER)
    k = shifted - _ROUNDER
    for part in unit:
        x = k.fma(-part, x)
    return x, shifted.reinterpret()


def flip_sign(x: Vec, bits: Vec) -> Vec:
    """-x where the top bit of `bits` is set."""
    return (x.reinterpret() ^ (bits & _SIGN)).reinterpret()


def sincos_reduced(r: Vec) -> tuple[Vec, Vec]:
    """For |r| <= pi/4."""
    square = r * r
    return (r * square).fma(_polynomial(square, _SIN), r), _polynomial(square, _COS)


def sincos(x: Vec) -> tuple[Vec, Vec]:
    r, quadrant = _reduce(x, _HALF_PI)
    sine, cosine = sincos_reduced(r)
    odd = (quadrant & 1) > 0
    return (
        flip_sign(cosine.where(odd, sine), quadrant << 62),
        flip_sign(sine.where(odd, cosine), (quadrant + 1) << 62),
    )


def _exponential(x: Vec) -> tuple[Vec, Vec, Vec]:
    """exp(x) as (1 + small) * a * b. Two powers of 2 reach both overflow and the subnormals."""
    x = x.like(710.0).where(x > 710.0, x.like(-746.0).where(x < -746.0, x))
    r, bits = _reduce(x, _LOG_2)
    biased = (bits + 2 * 1023) & 0xFFF
    half = biased >> 1
    small = (r * r).fma(_polynomial(r, _EXP), r)
    return small, (half << 52).reinterpret(), ((biased - half) << 52).reinterpret()


def exp(x: Vec) -> Vec:
    small, a, b = _exponential(x)
    return small.fma(a, a) * b


def expm1(x: Vec) -> Vec:
    small, a, b = _exponential(x)
    scale = a * b
    return (small.fma(a, a) * b).where(x > 40.0, small.fma(scale, scale - 1.0))


def log_normal(x: Vec) -> Vec:
    """For x positive, finite and not subnormal."""
    # Shift the bits so that the mantissa falls in [sqrt(1/2), sqrt(2)).
    root_half, one = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
    bits = x.reinterpret() + (one - root_half)
    exponent = ((bits >> 52) | 0x4330000000000000).reinterpret() - (2.0**52 + 1023)
    mantissa = ((bits & (2**52 - 1)) + root_half).reinterpret()
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent.fma(_LOG_2[0], s * _polynomial(s * s, _LOG))


def log(x: Vec) -> Vec:
    tiny = x < 2.0**-1000
    value = log_normal((x * 2.0**100).where(tiny, x))
    value = (value - 100 * _LOG_2[0]).where(tiny, value).where(x < math.inf, x)
    return value.where(x > 0.0, x.like(-math.inf).where(x.compare("==", 0.0), math.nan))


def log1p(x: Vec) -> Vec:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + lost.where(abs(lost) < 1.0, 0.0)


def tanh(x: Vec) -> Vec:
    t = expm1(abs(x) * -2.0)
    return (t / (t + 2.0)).intrinsic("copysign", x)


def sinh(x: Vec) -> Vec:
    t = expm1(abs(x))
    return ((t + (t / (t + 1.0)).where(t < math.inf, 1.0)) * 0.5).intrinsic("copysign", x)


def cosh(x: Vec) -> Vec:
    t = exp(abs(x))
    return (t + t.like(1.0) / t) * 0.5


def atan2(y: Vec, x: Vec) -> Vec:
    a, b = abs(y), abs(x)
    steep = a > b
    low, high = b.where(steep, a), a.where(steep, b)
    far = low > high * (math.sqrt(2) - 1)
    t = (low - high).where(far, low) / (low + high).where(far, high)
    t = t.where(high.compare("!=", 0.0) & (low < math.inf), low * 0.0)
    angle = (t * t * t).fma(_polynomial(t * t, _ATAN), t)
    # The result is a multiple of pi/4, and this angle with a sign.
    eighths = t.like(1.0).where(far, 0.0)
    eighths, angle = (t.like(2.0) - eighths).where(steep, eighths), (-angle).where(steep, angle)
    behind = x.reinterpret() > _SIGN - 1
    eighths, angle = (t.like(4.0) - eighths).where(behind, eighths), (-angle).where(behind, angle)
    value = eighths.fma(_HALF_PI[0] / 2, eighths.fma(_HALF_PI[1] / 2, angle))
    return value.intrinsic("copysign", y).where(b <= math.inf, math.nan)


def other_leg(x: Vec) -> Vec:
    """sqrt(1 - x^2)."""
    return (-x).fma(x, 1.0).intrinsic("sqrt")


def _log_twice(x: Vec, excess: Vec) -> Vec:
    """log1p(excess), which for a large x is log(2 x), and must not overflow."""
    large = x > 1e9
    return log1p(x.where(large, excess) - x.like(1.0).where(large, 0.0)) + x.like(_LOG_2[0]).where(
        large, 0.0
    )


def asinh(x: Vec) -> Vec:
    a = abs(x)
    excess = a + a * a / (a.fma(a, 1.0).intrinsic("sqrt") + 1.0)
    return _log_twice(a, excess).intrinsic("copysign", x)


def acosh(x: Vec) -> Vec:
    t = (x - 1.0).where(x > 0.0, math.nan)
    return _log_twice(x, t + t.fma(t, t + t).intrinsic("sqrt"))


def atanh(x: Vec) -> Vec:
    a = abs(x)
    return (log1p((a + a) / (a.like(1.0) - a)) * 0.5).intrinsic("copysign", x)


def erf(x: Vec) -> Vec:
    a = x.like(6.0).where(abs(x) > 6.0, abs(x))
    far = (-exp(-(a * a))).fma(_polynomial((a - 3.0) / (a + 3.0), _ERFC), 1.0)
    return far.intrinsic("copysign", x).where(a > 1.0, x * _polynomial(x * x, _ERF))


def logsumexp(a: Vec, b: Vec) -> Vec:
    return maximum(a, b) + log1p(exp(-abs(a - b)))


def logistic(x: Vec) -> Vec:
    small = exp(-abs(x))
    return x.like(1.0).where(x > 0.0, small) / (small + 1.0)


def less(a: Vec, b: Vec) -> Vec:
    return a.like(1.0).where(a < b, a.like(0.0).where(b <= a, math.nan))


def power(base: Vec, exponent: Vec) -> Vec:
    """For a base that is not negative. The error is about |exponent * log(base)| ulp."""
    return exp(exponent * log(base))


def sign(x: Vec) -> Vec:
    return x.like(1.0).where(x > 0.0, x.like(-1.0).where(x < 0.0, x))


def maximum(a: Vec, b: Vec) -> Vec:
    """A NaN in either argument comes through, so that it cannot hide a divergence."""
    return a.where(a > b, b.where(a <= b, math.nan))


def wrap(x: Vec, period: Vec) -> Vec:
    """x less the nearest multiple of `period`."""
    return (x.fma(x.like(1.0) / period, _ROUNDER) - _ROUNDER).fma(-period, x)
