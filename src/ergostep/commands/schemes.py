"""`ergostep schemes`."""

from argparse import Namespace

from ergostep.schemes.catalogue import SCHEMES

_FOOTNOTE = """
Any word with A, B and O in it names a splitting. A symmetric word has order 2.
Orders are those of the stationary bias, with gaussian or three_point noise. two_point gives 1.
To write your own, give a scheme `stages`; `ergostep init NAME` shows how."""


def main(arguments: Namespace) -> None:
    rows = [("scheme", "order", "cost of a step", "needs")]
    rows += [(s.name, str(s.order), s.cost, s.needs) for s in SCHEMES.values()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(_FOOTNOTE)
