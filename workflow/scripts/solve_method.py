from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.resolve.load import resolve
from ergostep.stages.exact import write_method

with logged(snakemake.log[0]):
    study = resolve(snakemake.params.source)
    write_method(study, study.methods[snakemake.params.method], Path(snakemake.output[0]).parent)
