"""What a study found, in plain sentences. The terminal and the pages say the same."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from ergostep.report.numbers import plain, rounded, solved, with_error
from ergostep.report.results import Tables, key_of
from ergostep.status import OK, cause, is_trusted, is_unsound_model
from ergostep.tables import Row


@dataclass(frozen=True)
class Answer:
    observable: str
    row: Row | None
    """The best extrapolation, or else the average at the smallest step."""
    reference: Row

    @property
    def extrapolated(self) -> bool:
        return self.row is not None and "step" not in self.row

    @property
    def trusted(self) -> bool:
        return self.row is not None and self.extrapolated and is_trusted(self.row["status"])

    @property
    def half_width(self) -> float:
        return (self.row["ci_high"] - self.row["ci_low"]) / 2 if self.row else math.nan

    @property
    def value(self) -> str:
        return with_error(self.row["mean"], self.half_width) if self.row else "no estimate"

    @property
    def interval(self) -> str:
        if not self.row or not self.half_width > 0:
            return ""
        return "[{}, {}]".format(
            *(rounded(self.row[k], self.half_width) for k in ("ci_low", "ci_high"))
        )

    @property
    def origin(self) -> str:
        if self.row is None:
            return "every run failed"
        if self.row["std_error"] == 0:
            return "constant"
        label = key_of(self.row).label
        return (
            f"{label}, extrapolated to step 0"
            if self.extrapolated
            else f"{label} at step {self.row['step']:g}, with its bias"
        )

    @property
    def truth(self) -> str:
        mean = self.reference["mean"]
        return "" if math.isnan(mean) else solved(mean, self.reference["error"])

    @property
    def trust(self) -> str:
        if not self.trusted or self.row is None:
            return "Do not rely on it: see the warnings."
        if self.row["std_error"] == 0:
            return "It is exact."
        if not self.truth:
            return "There is no reference to check it against."
        name = "stated mean" if self.reference["source"] == "stated" else "reference"
        distance = abs(self.row["mean"] - self.reference["mean"]) / self.row["std_error"]
        inside = self.row["ci_low"] <= self.reference["mean"] <= self.row["ci_high"]
        where = (
            "inside the interval"
            if inside
            else f"{distance:.1f} standard errors away, which chance can explain"
        )
        return f"The {name} is {self.truth}, {where}."


def answers(tables: Tables) -> list[Answer]:
    found = []
    for reference in tables("reference"):
        name = reference["observable"]
        limits = [r for r in tables("extrapolation", observable=name) if not math.isnan(r["mean"])]
        averages = [r for r in tables("averages", observable=name) if not math.isnan(r["mean"])]
        row = min(
            limits,
            key=lambda r: (not is_trusted(r["status"]), r["ci_high"] - r["ci_low"]),
            default=None,
        )
        found.append(
            Answer(name, row or min(averages, key=lambda r: r["step"], default=None), reference)
        )
    return found


def sentence(status: str) -> str:
    return f"{status[0].upper()}{status[1:]}."


def _place(row: Row) -> str:
    step = f" at step {row['step']:g}" if "step" in row else ""
    return f"{key_of(row).label}{step}"


def warnings(tables: Tables) -> list[str]:
    """One for each cause, with the first place where it was met."""
    found = {
        cause(r["status"]): sentence(r["status"])
        for r in tables("reference")
        if is_unsound_model(r["status"]) or cause(r["status"]) == "disagrees"
    }
    doubts = [
        r
        for name in ("averages", "extrapolation")
        for r in tables(name)
        if not is_trusted(r["status"])
    ]
    doubts += [r for r in tables("budget") if cause(r["status"]) == "disagrees"]
    groups: dict[str, list[Row]] = {}
    for row in doubts:
        if not is_unsound_model(row["status"]):
            groups.setdefault(
                row["status"] if cause(row["status"]) == "disagrees" else cause(row["status"]), []
            ).append(row)
    texts = list(found.values())
    for rows in groups.values():
        places = [
            f"{r['observable']} with {_place(r)}"
            for r in rows
            if ("step" in r) == ("step" in rows[0])
        ]
        texts.append(f"{sentence(rows[0]['status'])} This is for {_listing(places)}.")
    texts += [
        sentence(note) for note in dict.fromkeys(r["note"] for r in tables("averages")) if note
    ]
    return [*texts, *_orders_missed(tables), *_series_missed(tables)]


def _listing(names: list[str]) -> str:
    return "; ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _orders_missed(tables: Tables) -> Iterator[str]:
    for row in tables("conditions"):
        key, declared = key_of(row), row["declared_order"]
        limits = tables("extrapolation", scheme=key.scheme, noise=key.noise)
        lowest = min(
            (r["powers"][0] for r in limits if r["powers_source"] == "predicted"), default=math.inf
        )
        if declared and lowest < declared:
            yield (
                f"{key.label} is declared to be of order {declared}, but its bias is of order "
                f"{lowest:g} here."
            )
        elif declared and any(r["powers_source"] == "fitted" for r in limits):
            yield (
                f"{key.label} is declared to be of order {declared}, but the averages show a "
                "lower one."
            )


def _series_missed(tables: Tables) -> Iterator[str]:
    """The series and the transfer operator are independent, so each checks the other."""
    missed = []
    for key in tables.keys:
        for name in tables.observables:
            terms, exact = tables.of("expansion", key, name), tables.of("exact", key, name)
            if terms and all(row["status"] == OK for row in [*terms, exact[-1]]):
                h, bias = exact[-1]["step"], exact[-1]["bias"]
                parts = [row["coefficient"] * h ** row["power"] for row in terms]
                allowed = 0.1 * sum(map(abs, parts)) + 10 * sum(
                    r["error"] for r in [*terms, exact[-1]]
                )
                missed += [key.label] if abs(bias - sum(parts)) > allowed + 1e-7 else []
    if missed:
        yield (
            "The predicted series misses the exact bias even at the smallest step, for "
            f"{_listing(list(dict.fromkeys(missed)))}. The steps are outside the asymptotic "
            "range: add smaller ones."
        )


def next_step(tables: Tables) -> str:
    found = answers(tables)
    if not all(answer.trusted for answer in found):
        return "Deal with the warnings, and run the same command again."
    rows = [answer.row for answer in found if answer.row and answer.row["std_error"] > 0]
    if any(row["truncation_error"] > row["statistical_error"] for row in rows):
        worst = max(row["truncation_error"] / row["statistical_error"] for row in rows)
        return (
            f"Truncation is {plain(worst, 2)} times the statistical error. For a narrower "
            "interval, add a smaller step."
        )
    return (
        "The error is mostly statistical. Four times the time or the replicas would halve the "
        "interval."
        if rows
        else "Nothing is left to do."
    )


def tally(claims: list[Row]) -> str:
    counts = Counter(row["verdict"] for row in claims)
    return (
        f"Of {len(claims)} checks of the theory, {counts['holds']} hold, {counts['fails']} fail "
        f"and {counts['inconclusive']} are inconclusive."
    )
