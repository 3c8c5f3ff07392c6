from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.budget import write_budget
from ergostep.stages.extrapolation import write_extrapolation
from ergostep.stages.safe import write_safe_steps
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    study, folder = resolve(snakemake.params.file), Path(snakemake.output[0]).parent
    write_extrapolation(study, folder)
    write_budget(study, folder)
    write_safe_steps(study, folder)
