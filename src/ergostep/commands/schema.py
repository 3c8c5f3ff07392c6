"""`ergostep schema`."""

import json
from argparse import Namespace

from pydantic import TypeAdapter

from ergostep.study.schema import SeriesSpec, StudySpec


def schema_text() -> str:
    schema = TypeAdapter(StudySpec | SeriesSpec).json_schema()
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "ergostep study"}
    return json.dumps(head | schema, indent=1) + "\n"


def main(arguments: Namespace) -> None:
    print(schema_text(), end="")
