"""A study as it was given: a file's text, or objects held in memory."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ergostep.study.document import Document, parse_document
from ergostep.study.held import Held


@dataclass(frozen=True)
class Settings:
    """All that is needed to resolve a study again, whatever has become of its file."""

    stem: str
    content: str | Held
    folder: Path
    """Where the paths of series start from."""
    origin: str = field(compare=False)
    """How messages name it."""
    point: tuple[tuple[str, float], ...] = ()
    """The swept parameters' values."""
    choices: str = "{}"
    """What pilots have decided, as JSON: a `plan`, the `fits` of control variates, those that
    are `harmful`, and how far to `shrink` a response's shifts. With `written_out`, no scheme keeps
    a family as an array."""

    @property
    def name(self) -> str:
        return f"{self.stem}/{point_name(self.point)}" if self.point else self.stem

    @property
    def text(self) -> str:
        """To show. That of held objects only names their large arrays."""
        return self.content if isinstance(self.content, str) else self.content.as_text(Path())

    def choosing(self, **choices: Any) -> "Settings":
        return replace(self, choices=json.dumps(json.loads(self.choices) | choices, sort_keys=True))

    def written_down(self, folder: Path) -> "Settings":
        """As text, for other processes. Held arrays are saved in `folder`."""
        if isinstance(self.content, str):
            return self
        self.content.save_arrays(folder)
        return replace(self, content=self.content.as_text(folder))

    def packed(self) -> dict[str, Any]:
        """As plain data, once it is written down."""
        assert isinstance(self.content, str)
        return vars(self) | {"folder": str(self.folder), "point": list(map(list, self.point))}

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Settings":
        point = tuple(map(tuple, packed["point"]))
        return cls(**{**packed, "folder": Path(packed["folder"]), "point": point})


def document_of(content: str | Held, origin: str) -> Document:
    return parse_document(content, origin) if isinstance(content, str) else content.document(origin)


def point_name(point: Iterable[tuple[str, float]]) -> str:
    return "_".join(f"{key}={value:.14g}" for key, value in point)
