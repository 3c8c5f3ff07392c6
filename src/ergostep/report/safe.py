"""The safe steps, in sentences."""

from collections.abc import Iterator

from ergostep.report.answer import sentence
from ergostep.report.numbers import plain
from ergostep.storage.records import SafeStepRow
from ergostep.storage.tables import Tables, grouped

_SHOWN = 6


def safe_steps(tables: Tables) -> Iterator[str]:
    methods = grouped(tables(SafeStepRow), "method")
    for (key,), rows in methods.items():
        under = f" with {key.label}" * (len(methods) > 1 or not key.nameless)
        if len(rows) > 1 and all(row.status.trusted for row in rows):
            least = min(row.step for row in rows)
            yield f"The largest safe step{under} for all observables together is {least:g}."
        for row in sorted(rows, key=lambda row: (row.status.trusted, row.step))[:_SHOWN]:
            verdict = f"no step can be called safe yet ({row.status})"
            if row.status.trusted:
                verdict = f"steps up to {row.step:g} keep the bias within {plain(row.tolerance, 3)}"
            note = f" {sentence(row.note)}" if row.note else ""
            yield f"For {row.observable}{under}, {verdict}.{note}"
