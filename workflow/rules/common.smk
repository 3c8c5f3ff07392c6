# The plan, and the questions that rules ask of it.

import math
import sys

from ergostep.errors import StudyError
from ergostep.pipeline.names import alias, any_of, link_aliases
from ergostep.pipeline.plan import Plan
from ergostep.report.captions import CAPTIONS

try:
    PLAN = Plan.from_config(config, Path(workflow.basedir))
except StudyError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(2)

link_aliases(PLAN.names)

ENVIRONMENT = str(Path(workflow.basedir) / "environment.yml")
# A shard shorter than this shares a cluster job with others.
SHORT_SECONDS = 30


wildcard_constraints:
    study=any_of(PLAN.entries),
    sweep=any_of(PLAN.sweeps),
    key="[0-9a-f]+",
    first=r"\d+",
    stop=r"\d+",


def entry(wildcards):
    return PLAN.entries[wildcards.study]


def source(wildcards):
    return entry(wildcards).study.source


def stamp(scope):
    return lambda wildcards: entry(wildcards).stamp(scope)


def tables(*names, study="{study}"):
    return [f"results/{study}/{name}.parquet" for name in names]


def parts(folders, *names):
    return [f"{folder}/{name}.parquet" for folder in folders for name in names]


def part_source(wildcards):
    return PLAN.parts[wildcards.key][0].source


def part_detail(wildcards):
    return PLAN.parts[wildcards.key][1]


def shard_run(wildcards):
    return PLAN.runs[wildcards.key][0]


def shard_seconds(wildcards):
    """A batch costs about as much with few replicas in it as with 16."""
    replicas = int(wildcards.stop) - int(wildcards.first)
    return shard_run(wildcards).seconds * max(replicas, 8 + shard_run(wildcards).kernel.registers)


def shard_kernel(wildcards):
    """Ancient, since a kernel's name already covers all that it computes."""
    return ancient(f"work/kernels/{shard_run(wildcards).kernel.name}.py")


def shard_reference(wildcards):
    run, study = PLAN.runs[wildcards.key]
    needed = tables("reference", study=alias(study.source.name)) if run.burn == "gap" else []
    return [ancient(path) for path in needed]


def shard_memory(wildcards, attempt):
    kernel, replicas = shard_run(wildcards).kernel, int(wildcards.stop) - int(wildcards.first)
    sums = kernel.summands * (16 * replicas + 1024 * (min(replicas, 256) + 128))
    return attempt * math.ceil(500 + kernel.cost / 20 + 32e-6 * sums)


def shard_runtime(wildcards, attempt):
    """In minutes, with room for an old processor. A retry resumes from the checkpoint."""
    return attempt * math.ceil(5 + 8 * shard_seconds(wildcards) / 60)


def grid_memory(study, attempt):
    dimension = study.model.dimension if hasattr(study, "model") else 0
    return attempt * (2000 if dimension in (2, 3) else 800)


def step_count(wildcards):
    return len(PLAN.parts[wildcards.key][0].spec.steps)


def claim_inputs(wildcards):
    return tables(
        "reference", "model", "exact", "expansion", study=alias(part_source(wildcards).name)
    )


def claim_tables(wildcards):
    wanted = entry(wildcards).claims
    return tables("claims", "claim_curves", study=wildcards.study) if wanted else []


def point_reports(wildcards):
    return [f"reports/{alias(point.name)}/index.html" for point in PLAN.sweeps[wildcards.sweep]]


def study_reports(wildcards):
    names = [*PLAN.names, *(["paper"] if config["paper"] else [])]
    return [f"reports/{alias(name)}/index.html" for name in names]
