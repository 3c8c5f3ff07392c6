from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.exact import write_method
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    study = resolve(snakemake.params.file)
    write_method(study, study.methods[snakemake.params.method], Path(snakemake.output[0]).parent)
