"""`ergostep run` and `ergostep paper`."""

from argparse import Namespace
from pathlib import Path

from ergostep.errors import StudyError
from ergostep.pipeline.jobs import Jobs, alias
from ergostep.pipeline.launch import bundle, launch
from ergostep.study.load import read_files
from ergostep.study.study import StudyFile

_SHOWN_POINTS = 20


def run(arguments: Namespace) -> None:
    run_studies(arguments.studies, arguments)


def run_studies(paths: list[Path], arguments: Namespace, *, paper: bool = False) -> None:
    folder: Path = arguments.out
    if folder.exists() and not folder.is_dir():
        raise StudyError(f"{folder}: is a file. Give --out a folder.")
    graph = Jobs(read_files(paths), folder, arguments.shard_seconds)
    if not (allowed := getattr(arguments, "allow_commands", False)):
        graph.require_no_commands()
    studies = [entry.study for entry in graph.entries.values()]
    for stem, warning in dict.fromkeys((s.file.stem, w) for s in studies for w in s.warnings):
        print(f"{stem}: warning: {warning}", flush=True)
    for reason, count in graph.repeats().items():
        print(
            f"Simulating {count:,} run{'s' * (count > 1)} again: {reason}. The earlier shards stay "
            f"in {folder / 'work' / 'shards'}.",
            flush=True,
        )
    config = {
        "studies": [str(path.absolute()) for path in paths],
        "shard_seconds": arguments.shard_seconds,
        "paper": paper,
        "allow_commands": allowed,
    }
    jobs = launch(config, folder, arguments.cores, arguments.profile, arguments.snakemake)
    if jobs == 0:
        print("Nothing to be done: the results are up to date.")
    if jobs is not None:
        names = ["paper"] if paper else graph.names
        for name in names:
            if (folder / "reports" / name / "index.html").exists():
                _summarise(folder, name, graph.sweeps.get(alias(name), []))
        if len(names) > 1:
            print(f"\nIndex: {folder.absolute() / 'reports' / 'index.html'}")


def _summarise(folder: Path, name: str, points: list[StudyFile]) -> None:
    from ergostep.report.index_page import overview

    found = overview(folder / "results" / name)
    print(f"\n{name}")
    for line in found["advice"]:
        print(f"  {line}")
    for warning in found["warnings"]:
        print(f"  warning: {warning}")
    for answer in found["answers"]:
        print(f"  {answer.observable} = {answer.value}  ({answer.origin}). {answer.trust}")
    if found["summary"]:
        print(f"  {found['summary']}")
    for point in points[:_SHOWN_POINTS]:
        values = (
            f"{a.observable} = {a.value}"
            for a in overview(folder / "results" / point.name)["answers"]
        )
        print(f"    {point.name.partition('/')[2]}: {', '.join(values)}")
    print(f"  Report: {folder.absolute() / 'reports' / name / 'index.html'}")


def paper(arguments: Namespace) -> None:
    run_studies(sorted((bundle() / "config" / "paper").glob("*.yaml")), arguments, paper=True)
