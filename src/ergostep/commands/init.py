"""`ergostep init`."""

import shlex
from argparse import Namespace
from pathlib import Path

from ergostep.errors import StudyError
from ergostep.files import write_text
from ergostep.pipeline.launch import bundle
from ergostep.resolve.load import require_name


def main(arguments: Namespace) -> None:
    name: str = arguments.name
    suffixed = name.lower().endswith((".yaml", ".yml"))
    require_name(name.rpartition("/")[2], name)
    path = Path(name if suffixed else f"{name}.yaml")
    if path.exists():
        raise StudyError(f"{path}: exists already, and was left as it is. Choose another name.")
    write_text(path, (bundle() / "config" / "template.yaml").read_text(encoding="utf-8"))
    print(f"Wrote {path}. Edit it, or run it as it is:\n  ergostep run {shlex.quote(str(path))}")
