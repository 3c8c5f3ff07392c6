from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.reference import write_reference
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    write_reference(resolve(snakemake.params.file), Path(snakemake.output[0]).parent)
