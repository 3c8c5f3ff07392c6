"""The `simulator` of a study: its runs, and their files once they have been made."""

import hashlib
import itertools
import re
import shlex
from dataclasses import replace
from pathlib import Path

from ergostep import limits
from ergostep.errors import RunError
from ergostep.files import digest, encoding_of
from ergostep.schemes.key import MethodKey
from ergostep.sources.chains.run import count_steps
from ergostep.sources.files.clock import find_clock
from ergostep.sources.files.reader import open_series
from ergostep.sources.files.series import SeriesFile
from ergostep.sources.simulator import EngineRun, read_outcome
from ergostep.study.document import Document
from ergostep.study.schema import EngineSpec, FileSpec
from ergostep.study.series import Opened, with_files
from ergostep.study.settings import Settings
from ergostep.study.study import SeriesStudy

# A brace after a dollar sign is LAMMPS's own.
_FIELD = re.compile(r"(?<!\$)\{(step|count|time|seed|replica|threads)\}")
_KEY = MethodKey("external", "unknown")


def _filled(text: str, values: dict[str, object]) -> str:
    return _FIELD.sub(lambda match: str(values[match[1]]), text)


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def resolve_simulator(settings: Settings, document: Document, spec: EngineSpec) -> SeriesStudy:
    given, inputs, templates = spec.simulator, [], []
    for key, i, name in (
        (k, i, n) for k in ("inputs", "templates") for i, n in enumerate(getattr(given, k))
    ):
        source, target = (
            settings.folder / Path(name).expanduser(),
            name if _is_inside(name) else Path(name).name,
        )
        try:
            with source.open("rb") as file:
                if key == "inputs":
                    inputs.append(
                        (target, source, hashlib.file_digest(file, "blake2b").hexdigest())
                    )
                else:
                    templates.append((target, (raw := file.read()).decode(encoding_of(raw[:200]))))
        except (OSError, ValueError) as error:
            place = (
                ("simulator", key, i)
                if ("simulator", key, i) in document.lines
                else ("simulator", key)
            )
            reason = getattr(error, "strerror", None) or "it is not text"
            raise document.error(
                place, f"{name} cannot be read ({reason}). Check the path."
            ) from None
    commands = _commands(document, given.command)
    if not _is_inside(given.output):
        raise document.error(
            ("simulator", "output"), "must lie in the run's own folder. Give its name alone."
        )
    fields = set(_FIELD.findall(" ".join([*given.command, *(text for _, text in templates)])))
    for field, count in (("step", len(spec.steps)), ("seed", spec.replicas)):
        if count > 1 and field not in fields:
            message = f"has no {{{field}}}, nor has a template, so the runs would be alike. Add it."
            raise document.error(("simulator", "command"), message)
    if len(spec.steps) * spec.replicas > limits.SERIES_FILES:
        raise document.error(("replicas",), f"makes over {limits.SERIES_FILES:,} runs, the limit.")
    runs, time = [], spec.time + (spec.burn_in or 0)
    for h, replica in itertools.product(spec.steps, range(spec.replicas)):
        # LAMMPS takes seeds up to 900,000,000.
        seed = 1 + int(digest(spec.seed, h, replica), 16) % 899_999_999
        values: dict[str, object] = {
            "step": repr(h),
            "count": max(1, count_steps(time, h)),
            "time": repr(time),
        }
        values |= {"seed": seed, "replica": replica, "threads": given.threads}
        runs.append(
            EngineRun(
                tuple(tuple(_filled(word, values) for word in words) for words in commands),
                tuple(inputs),
                tuple((name, _filled(text, values)) for name, text in templates),
                _filled(given.output, values),
                h,
                replica,
                given.threads,
                given.timeout,
            )
        )
    for name in spec.observables:
        document.require_label(("observables", name), name)
    return SeriesStudy(
        settings=settings,
        document=document,
        burn_in=spec.burn_in,
        confidence=spec.confidence,
        written=spec,
        observables=list(spec.observables),
        files=[SeriesFile(run.folder / "files" / run.output, _KEY, run.step) for run in runs],
        declared_order=spec.order,
        runs=runs,
    )


def _commands(document: Document, texts: list[str]) -> list[list[str]]:
    try:
        commands = list(map(shlex.split, texts))
    except ValueError as error:
        raise document.error(
            ("simulator", "command"), f"cannot be split into words ({error})."
        ) from None
    if not all(commands) or any("\0" in text for text in texts):
        raise document.error(("simulator", "command"), "is empty, or is not text. Name a program.")
    if signs := {"|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1"} & set(
        itertools.chain(*commands)
    ):
        raise document.error(
            ("simulator", "command"),
            f"has '{min(signs)}', and there is no shell to read it. List the commands one by one, "
            "or put them in a script under `inputs`.",
        )
    return commands


def with_outputs(study: SeriesStudy, root: Path) -> SeriesStudy:
    """The study of what its runs wrote under `root`. If none succeeded, they are all forgotten."""
    opened, failed, outcomes = [], [], []
    for run, file in zip(study.runs, study.files, strict=True):
        outcomes.append(outcome := read_outcome(run, root))
        if outcome.failure:
            errors = [
                line
                for line in outcome.message.splitlines()
                if re.search("error|exception", line, re.I)
            ]
            failure = outcome.failure + (f' ("{errors[-1].strip()[:200]}")' if errors else "")
            failed.append(replace(file, failure=failure))
            continue
        reader = open_series(root / file.path)
        entry = FileSpec.model_construct(file=str(file.path), step=run.step)
        opened.append(Opened(("simulator", "command"), entry, reader, find_clock(reader)))
    if not opened:
        for run in study.runs:
            (root / run.folder / "outcome.json").unlink()
        raise RunError(
            f"{study.settings.origin}: every run of the simulator failed. At the step "
            f"{study.runs[-1].step:g}, {outcomes[-1].failure}. Its files are in "
            f"{study.runs[-1].folder}, and it ended:\n{outcomes[-1].message}"
        )
    study = with_files(study, opened)
    files = [replace(file, is_simulated=True) for file in (*study.files, *failed)]
    return replace(study, files=files)
