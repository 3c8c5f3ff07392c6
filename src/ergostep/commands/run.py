"""`ergostep run` and `ergostep paper`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from ergostep.errors import Damaged, StudyError
from ergostep.files import read_record
from ergostep.pipeline.folder import discard_damaged, note_source, require_room
from ergostep.pipeline.jobs import Jobs, alias
from ergostep.pipeline.launch import Launcher, alone_in, bundle
from ergostep.report.numbers import duration
from ergostep.study.load import read_files
from ergostep.study.study import ModelStudy, StudyFile

_SHOWN_POINTS, _MOST_REPAIRS = 20, 20
_say = partial(print, flush=True)


def run(arguments: Namespace) -> None:
    if packed := arguments.loaded and read_record(arguments.loaded):
        run_studies({StudyFile.unpacked(packed): arguments.studies[0]}, arguments)
    else:
        run_studies(_read(arguments.studies), arguments)


def paper(arguments: Namespace) -> None:
    run_studies(
        _read(sorted((bundle() / "config" / "paper").glob("*.yaml"))), arguments, paper=True
    )


def _read(paths: list[Path]) -> dict[StudyFile, Path]:
    return {file: Path(file.origin) for file in read_files(paths)}


def run_studies(
    sources: dict[StudyFile, Path], arguments: Namespace, *, paper: bool = False
) -> None:
    folder: Path = arguments.out
    if folder.exists() and not folder.is_dir():
        raise StudyError(f"{folder}: is a file. Give --out a folder.")
    planned = partial(Jobs, list(sources), folder, arguments.shard_seconds)
    graph = planned()
    if not (allowed := getattr(arguments, "allow_commands", False)):
        graph.require_no_commands()
    require_room(graph, paper)
    studies = [entry.study for entry in graph.entries.values()]
    for stem, warning in dict.fromkeys((s.file.stem, w) for s in studies for w in s.warnings):
        _say(f"{stem}: warning: {warning}")
    config = {
        "studies": [str(path.absolute()) for path in sources.values()],
        "texts": [file.packed() for file in sources],
        "shard_seconds": arguments.shard_seconds,
        "paper": paper,
        "allow_commands": allowed,
    }
    launcher = Launcher(graph, arguments.cores, arguments.profile, arguments.snakemake)
    with alone_in(folder):
        for file, path in sources.items():
            if replaced := note_source(folder, file, path):
                _say(f"{file.stem}: warning: {replaced}")
        graph = planned(_say)
        _announce(graph)
        with launcher.started():
            total, repairs = 0, 0
            while True:
                try:
                    if (count := launcher.run(graph, config)) is None:
                        return
                    total += count
                    whole = not arguments.snakemake or _is_reported(graph)
                    if not (whole and graph.replan()):
                        summary = _summary(graph, ["paper"] if paper else graph.names)
                        break
                except Damaged as error:
                    if (repairs := repairs + 1) > _MOST_REPAIRS:
                        raise
                    (folder / error.path).unlink(missing_ok=True)
                    for damaged in (error.path, *discard_damaged(graph)):
                        _say(f"{damaged} was damaged, and is made again.")
                graph = planned(_say)
                _announce(graph)
    print("Nothing to be done: the results are up to date.\n" * (not total) + summary)


def _is_reported(graph: Jobs) -> bool:
    """Whether Snakemake was asked for all the tables, and not for some target of the user's."""
    return all(
        (table := graph.folder / "results" / entry.study.name / "extrapolation.parquet").exists()
        and (stamp := graph.folder / entry.stamp("study")).exists()
        and table.stat().st_mtime_ns >= stamp.stat().st_mtime_ns
        for entry in graph.entries.values()
    )


def _announce(graph: Jobs) -> None:
    for reason, count in graph.repeats().items():
        _say(
            f"Simulating {count:,} run{'s' * (count > 1)} again: {reason}. The earlier shards stay "
            f"in {graph.folder / 'work' / 'shards'}."
        )
    for entry in graph.entries.values():
        if isinstance(study := entry.study, ModelStudy) and (plan := study.plan):
            if (graph.folder / entry.stamp("study")).exists():
                continue
            counts = "; ".join(", ".join(f"{n:,}" for n in own) for own in plan.replicas)
            forecast = f"The tolerance should take roughly {duration(plan.forecast)} of one core."
            if plan.forecast > study.written.work_limit:
                forecast += " That is over `work_limit`, so the interval will be wider."
            _say(
                f"{study.name}: round {plan.round + 1} has the steps "
                f"{', '.join(f'{h:g}' for h in plan.steps)}, with {counts} replicas for a time of "
                f"{plan.time:g}. {forecast}"
            )


def _summary(graph: Jobs, names: list[str]) -> str:
    from ergostep.report.index_page import overview

    folder, lines = graph.folder.absolute(), []
    for name in (name for name in names if (folder / "reports" / name / "index.html").exists()):
        found = overview(folder / "results" / name)
        lines += ["", name, *(f"  {line}" for line in found["advice"])]
        lines += [f"  warning: {warning}" for warning in found["warnings"]]
        lines += [
            f"  {a.observable} = {a.value}  ({a.origin}). {a.trust}" for a in found["answers"]
        ]
        lines += [f"  {found['summary']}"] * bool(found["summary"])
        for point in graph.sweeps.get(alias(name), [])[:_SHOWN_POINTS]:
            answers = overview(folder / "results" / point.name)["answers"]
            values = ", ".join(f"{a.observable} = {a.value}" for a in answers)
            lines.append(f"    {point.name.partition('/')[2]}: {values}")
        levels = {e.study.confidence for e in graph.entries.values() if e.study.file.stem == name}
        lines += [f"  ± is half a {100 * level:g}% interval." for level in levels]
        lines.append(f"  Report: {folder / 'reports' / name / 'index.html'}")
    if len(names) > 1:
        lines += ["", f"Index: {folder / 'reports' / 'index.html'}"]
    return "\n".join(lines)
