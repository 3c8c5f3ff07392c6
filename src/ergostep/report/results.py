"""A study's tables, as the report reads them."""

from functools import cache
from pathlib import Path
from typing import Any

from ergostep.resolve.study import Key
from ergostep.tables import Row, read_rows


class Tables:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._read = cache(lambda name: read_rows(folder, name))

    def __call__(self, name: str, **equal: Any) -> list[Row]:
        """The rows of a table whose columns have these values."""
        return [row for row in self._read(name) if all(row[k] == v for k, v in equal.items())]

    def of(self, name: str, key: Key, observable: str) -> list[Row]:
        return self(name, scheme=key.scheme, noise=key.noise, observable=observable)

    def by_observable(self, name: str) -> list[Row]:
        """Each observable's rows together, so that schemes can be compared."""
        order = {observable: i for i, observable in enumerate(self.observables)}
        return sorted(self(name), key=lambda row: order.get(row.get("observable", ""), 0))

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(map(key_of, self("extrapolation"))))

    @property
    def observables(self) -> list[str]:
        return list(dict.fromkeys(row["observable"] for row in self("reference")))


def key_of(row: Row) -> Key:
    return Key(row["scheme"], row["noise"])
