"""First-order schemes (Mattingly, Stuart and Tretyakov 2010, section 3).

euler:           X' = X + h f(X) + g(X) dW
split_step:      Y = X + h f(Y),   X' = Y + g(Y) dW
implicit_euler:  X' = X + h f(X') + g(X) dW
tamed:           X' = X + h f(X) / (1 + h |f(X)|) + g(X) dW
"""

from ergostep.schemes.scheme import Scheme
from ergostep.schemes.stages import Stages, Vector


def euler(s: Stages) -> Vector:
    return s.x + s.h * s.f(s.x) + s.g(s.x) @ s.dW()


def split_step(s: Stages) -> Vector:
    y = s.solve(lambda y: s.x + s.h * s.f(y), guess=s.x)
    return y + s.g(y) @ s.dW()


def implicit_euler(s: Stages) -> Vector:
    kicked = s.x + s.g(s.x) @ s.dW()
    return s.solve(lambda y: kicked + s.h * s.f(y), guess=kicked)


def tamed(s: Stages) -> Vector:
    """Hutzenthaler, Jentzen and Kloeden (Ann. Appl. Probab. 22, 1611, 2012)."""
    f = s.f(s.x)
    f[s.moving] /= 1 + s.h * s.norm(f[s.moving])
    return s.x + s.h * f + s.g(s.x) @ s.dW()


SCHEMES = [
    Scheme("euler", euler, order=1, cost="f and g once", entrywise=True),
    Scheme("tamed", tamed, order=1, cost="f and g once", entrywise=True),
    Scheme("split_step", split_step, order=1, cost="a Newton solve, g once"),
    Scheme("implicit_euler", implicit_euler, order=1, cost="a Newton solve, g once"),
]
