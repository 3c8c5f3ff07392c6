"""The names of a study: its parameters and coordinates, and the keys that refer to them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ergostep import limits
from ergostep.errors import suggest
from ergostep.formula.arithmetic import Symbolic
from ergostep.formula.expression import Expr, wrap
from ergostep.formula.parser import NAME, FormulaError, names_in, normalise, parse
from ergostep.model.sde import state_symbol
from ergostep.study.document import Document, Place

Indices = dict[str, int]


class Scope:
    def __init__(self, document: Document, parameters: Mapping[str, str]) -> None:
        self.document = document
        self.arithmetic = Symbolic()
        self.positions: dict[str, int] = {}
        """Each coordinate's position in the state, by its name, such as x or x[3]."""
        self.parameters: dict[str, float] = {}
        self._define(parameters)

    @contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        """Report a bad formula as an error at this place in the file."""
        try:
            yield
        except FormulaError as error:
            raise self.document.error(place, str(error)) from None

    def expression(self, text: str, /, **indices: int) -> Expr:
        return wrap(self.arithmetic(parse(text), **indices))

    def constant(self, text: str, /, **indices: int) -> float:
        expr = self.expression(text, **indices)
        if expr.op != "constant":
            raise FormulaError("must be a constant, and cannot depend on the state.")
        return expr.value

    def positive(self, text: str) -> float:
        if (value := self.constant(text)) <= 0:
            raise FormulaError(f"must be positive, not {value:g}.")
        return value

    def _claim(self, name: str, value: Any) -> None:
        if not re.fullmatch(NAME, name):
            raise FormulaError(
                "is not a name. Start with a letter, and use only letters, digits and underscores."
            )
        if name in self.arithmetic.names:
            raise FormulaError(f"the name '{name}' is already in use. Choose another.")
        self.arithmetic.names[name] = value

    def _define(self, parameters: Mapping[str, str]) -> None:
        """Parameters may use each other, in any order."""
        keys = {normalise(key): key for key in parameters}
        needs = {
            key: sorted(keys[name] for name in names_in(parse(text)) if name in keys)
            for key, text in parameters.items()
        }
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            place = ("model", "parameters", error.args[1][0])
            raise self.document.error(place, "depends on itself. Give it a value.") from None
        for key in order:
            with self.at("model", "parameters", key):
                self.parameters[key] = self.constant(parameters[key])
                self._claim(normalise(key), self.parameters[key])

    def declare(self, key: str) -> list[str]:
        """Add the coordinate `x`, or the family `x[first..last]`, and return the new names."""
        first = len(self.positions)
        name = normalise(key)
        if family := re.fullmatch(rf"({NAME})\[(.{{1,200}})\.\.(.{{1,200}})\]", name):
            name = family[1]
            low, high = (self.arithmetic.whole(parse(family[i]), {}) for i in (2, 3))
            if high < low:
                raise FormulaError("is an empty range. Write x[first..last].")
            self._require_room(high - low + 1)
            self._claim(name, {i: state_symbol(first + i - low) for i in range(low, high + 1)})
            names = [f"{name}[{i}]" for i in range(low, high + 1)]
        else:
            self._require_room(1)
            self._claim(name, state_symbol(first))
            names = [name]
        self.positions |= {name: first + i for i, name in enumerate(names)}
        return names

    def _require_room(self, count: int) -> None:
        if len(self.positions) + count > limits.DIMENSION:
            raise FormulaError(f"takes the state past the limit of {limits.DIMENSION} coordinates.")

    def label(self, key: str, /, **indices: int) -> str:
        """`W[i + 1]` with i = 2 is `W[3]`."""
        term = parse(key)
        if term.kind not in ("name", "index"):
            raise FormulaError("is not a name. Write a name, with an index if need be.")
        if term.kind == "name":
            return term.text
        return f"{term.text}[{self.arithmetic.whole(term.args[0], indices)}]"

    def entries(self, place: Place, table: Mapping[str, Any]) -> dict[int, tuple[str, Indices]]:
        """For each coordinate that `table` covers, its key there and the index that applies.

        `x[i]` covers a whole family, and `x[1]` overrides it for one member.
        """
        general: dict[int, tuple[str, Indices]] = {}
        special: dict[int, tuple[str, Indices]] = {}
        for key in table:
            with self.at(*place, key):
                index = self._free_index(key)
                members: list[Indices] = [{}]
                if index:
                    family = self.arithmetic.lookup(parse(key).text)
                    members = [{index: i} for i in (family if isinstance(family, dict) else [1])]
                found = general if index else special
                for indices in members:
                    position = self._position(self.label(key, **indices))
                    if position in found:
                        raise FormulaError(f"repeats '{found[position][0]}'. Keep one of them.")
                    found[position] = key, indices
        return general | special

    def _free_index(self, key: str) -> str | None:
        term = parse(key)
        if term.kind == "index" and term.args[0].kind == "name":
            return None if term.args[0].text in self.arithmetic.names else term.args[0].text
        return None

    def _position(self, name: str) -> int:
        if name not in self.positions:
            raise FormulaError(f"'{name}' is not in the state. {suggest(name, self.positions)}")
        return self.positions[name]
