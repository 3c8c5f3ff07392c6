"""Running the workflow, from a clone or from an installed package."""

import json
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any

from ergostep.errors import RunError, StudyError
from ergostep.files import cannot_write, digest, locked, write_text
from ergostep.pipeline.logs import BAD_INPUT, Progress

# Snakemake's modes that only look, and so leave nothing to summarise.
_LOOKING = (
    "dryrun dag rulegraph filegraph d3dag lint list_rules summary detailed_summary report unlock"
)


def bundle() -> Path:
    """The folder with the Snakefile: inside the package, or the root of a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "_bundle" if (package / "_bundle").is_dir() else package.parents[1]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launch(
    config: Mapping[str, Any],
    folder: Path,
    cores: int | None,
    profile: str | None,
    extra: Sequence[str],
) -> int | None:
    """Returns how many jobs ran, or None if Snakemake was asked only to look."""
    folder = folder.absolute()
    settings = folder / "work" / "launch" / f"{digest(config)}.json"
    write_text(settings, json.dumps(config))
    arguments = [
        *("--snakefile", str(bundle() / "Snakefile"), "--configfile", str(settings)),
        *("--directory", str(folder), "--nolock", "--rerun-incomplete", "--keep-going"),
        # Paths already say what each file depends on, and a reinstall must not redo simulations.
        *("--rerun-triggers", "mtime", "--scheduler", "greedy"),
    ]
    if profile:
        shipped = bundle() / "workflow" / "profiles" / profile
        arguments += [
            "--profile",
            str(shipped) if profile.isalnum() and shipped.is_dir() else profile,
        ]
    if cores or not (profile or "--profile" in extra):
        arguments += ["--local-cores" if profile else "--cores", str(cores or usable_cores())]
    with ExitStack() as stack:
        try:
            # Snakemake's own lock outlives a killed run. The system releases this one.
            stack.enter_context(locked(folder / "work" / "lock", wait=False))
        except BlockingIOError:
            raise RunError(
                f"another ergostep is running in {folder}. Wait for it, or use --out."
            ) from None
        except OSError as error:
            raise cannot_write(folder / "work" / "lock", error) from None
        stack.enter_context(chdir(Path.cwd()))
        return _snakemake([*arguments, *extra], Progress(folder, quiet=not (extra or profile)))


def _snakemake(arguments: list[str], progress: Progress) -> int | None:
    from snakemake.cli import args_to_api, parse_args  # This takes a second.
    from snakemake.logging import logger

    # Snakemake takes Ctrl-C for a failure of the jobs that it stops.
    interrupts = []

    def interrupt(number: int, frame: Any) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    logger.addFilter(progress)
    try:
        parser, parsed = parse_args(arguments)
        succeeded = args_to_api(parsed, parser)
    except OSError as error:
        raise cannot_write(Path(error.filename or progress.folder), error) from None
    except Exception as error:
        raise RunError(f"Snakemake could not start: {error}") from None
    finally:
        logger.removeFilter(progress)
        signal.signal(signal.SIGINT, previous)
    if interrupts:
        raise KeyboardInterrupt
    if not succeeded:
        if progress.quiet and sys.stderr.isatty():
            print(file=sys.stderr)
        raise _failure(progress)
    return None if any(getattr(parsed, mode, None) for mode in _LOOKING.split()) else progress.jobs


def _failure(progress: Progress) -> Exception:
    reasons = list(dict.fromkeys(progress.failures))[:5]
    bad = [text.removeprefix(BAD_INPUT) for text in reasons if text.startswith(BAD_INPUT)]
    if bad:
        return StudyError("\n".join(bad))
    last_lines = [text.strip().splitlines()[-1] for text in progress.errors if text.strip()]
    return RunError(
        "\n".join(reasons or dict.fromkeys(last_lines)) or "the workflow stopped early."
    )
