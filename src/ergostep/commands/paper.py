"""`ergostep paper`."""

from argparse import Namespace

from ergostep.commands.run import run_studies
from ergostep.pipeline.launch import bundle


def main(arguments: Namespace) -> None:
    run_studies(sorted((bundle() / "config" / "paper").glob("*.yaml")), arguments, paper=True)
