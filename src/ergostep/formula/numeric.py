"""Each operation of the graph on NumPy arrays. The entries of a loop lie along the last axis."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

_UFUNCS: dict[str, Callable[..., Any]] = {
    "mul": np.multiply,
    "div": np.divide,
    "max": np.maximum,
    "logsumexp": np.logaddexp,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "logistic": lambda x: np.where(x > 0, 1.0, (e := np.exp(-np.abs(x)))) / (1 + e),
    "less": lambda a, b: np.heaviside(b - a, 0.0),
    "coin": lambda u, p: np.less(u, p) * 1.0,
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
}


class Table(str):
    """Fixed numbers: data, or the places that a loop reads or adds to. Its text is their digest."""

    values: np.ndarray

    def __new__(cls, values: np.ndarray) -> "Table":
        values = np.ascontiguousarray(values)
        digest = hashlib.blake2b(values.dtype.str.encode() + values.tobytes(), digest_size=16)
        self = super().__new__(cls, digest.hexdigest())
        self.values = values
        return self

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order = np.argsort(self.values, kind="stable")
        return order, *np.unique(self.values[order], return_index=True)

    def combine_into(self, out: np.ndarray, terms: np.ndarray, combine: np.ufunc) -> None:
        """out[..., places[k]] = combine(that, terms[..., k]), for each k."""
        order, places, starts = self._groups
        out[..., places] = combine(
            out[..., places], combine.reduceat(terms[..., order], starts, -1)
        )


def entrywise(name: str, *args: Any) -> Any:
    if name == "erf":
        from scipy.special import erf  # SciPy is slow to import, and few models need it here.

        return erf(*args)
    return (_UFUNCS.get(name) or getattr(np, name))(*args)
