"""Studies' names, as Snakemake can take them.

It reads {word} and <word> in a path as variables, and has no escape. So it reaches the folders
of a study with such a name through hidden links.
"""

from collections.abc import Iterable
from pathlib import Path

from ergostep.files import digest


def alias(name: str) -> str:
    stem, slash, point = name.partition("/")
    return name if set(stem).isdisjoint("{}<>") else f".{digest(stem)}{slash}{point}"


def link_aliases(stems: Iterable[str]) -> None:
    for stem in (stem for stem in stems if alias(stem) != stem):
        for parent in map(Path, ("results", "reports")):
            (parent / stem).mkdir(parents=True, exist_ok=True)
            if not (parent / alias(stem)).is_symlink():
                (parent / alias(stem)).symlink_to(stem)


def any_of(names: Iterable[str]) -> str:
    """A wildcard constraint for exactly these names, with nothing in it that Snakemake parses."""
    escaped = ("".join(c if c.isalnum() else f"\\U{ord(c):08x}" for c in name) for name in names)
    return "|".join(escaped) or "\\x00"
