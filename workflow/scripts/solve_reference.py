from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.resolve.load import resolve
from ergostep.stages.reference import write_reference

with logged(snakemake.log[0]):
    write_reference(resolve(snakemake.params.source), Path(snakemake.output[0]).parent)
