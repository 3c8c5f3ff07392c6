"""`make gallery`: run the gallery's studies under `gallery/`, and copy their figures to the
manual."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parent
# Each figure of the page names its source: ![text](figures/NAME.png "reports/STUDY/figures/...").
FIGURE = re.compile(r'!\[[^]]*\]\((\S*figures/\S+) "(reports/([^/]+)/[^"]+)"\)')


def main() -> None:
    (folder := DOCS.parent / "gallery").mkdir(exist_ok=True)
    figures = FIGURE.findall((DOCS / "gallery.md").read_text(encoding="utf-8"))
    command = [sys.executable, "-m", "ergostep"]
    for target, source, name in figures:
        if name in (sys.argv[1:] or [name]):
            (folder / f"{name}.yaml").unlink(missing_ok=True)
            subprocess.run([*command, "init", "--example", name], cwd=folder, check=True)
            subprocess.run(
                [*command, "run", f"{name}.yaml", "--allow-commands"], cwd=folder, check=True
            )
            shutil.copyfile(folder / source, DOCS / target)


if __name__ == "__main__":
    main()
