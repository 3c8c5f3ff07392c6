"""The built-in schemes, by name."""

from ergostep.schemes import additive, euler, splitting, taylor, trapezoidal
from ergostep.schemes.step import Scheme
from ergostep.study.values import keyword

_LISTED = [
    *euler.SCHEMES,
    *taylor.SCHEMES,
    *trapezoidal.SCHEMES,
    *additive.SCHEMES,
    *map(splitting.splitting, ["baoab", "aboba", "obabo", "baoa"]),
]
SCHEMES = {scheme.name: scheme for scheme in _LISTED}


def find_scheme(name: str) -> Scheme | None:
    name = keyword(name)
    return splitting.splitting(name) if splitting.is_word(name) else SCHEMES.get(name)
