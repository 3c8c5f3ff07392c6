"""Studies from settings, for tests and benchmarks that run the stages without jobs."""

from pathlib import Path
from typing import Any

import yaml

from ergostep.stages.inline import estimate, solve
from ergostep.stages.pilots.choices import piloted
from ergostep.study.document import as_yaml
from ergostep.study.load import resolve
from ergostep.study.study import StudyFile

__all__ = ["estimate", "settings_of", "solve", "study_of"]
STUDIES = Path(__file__).parents[1] / "config" / "studies"


def settings_of(name: str, **changes: Any) -> dict[str, Any]:
    """A shipped study's keys, with some replaced."""
    return yaml.safe_load((STUDIES / f"{name}.yaml").read_text(encoding="utf-8")) | changes


def study_of(settings: dict[str, Any], folder: Path = Path()) -> Any:
    return resolve(piloted(StudyFile("study", as_yaml(settings), folder, "study.yaml"), None))
