"""Results as Markdown, ready for the manual."""

from collections.abc import Iterable


def show_header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    show_row(columns)
    print("|" + "---|" * len(columns))


def show_row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
