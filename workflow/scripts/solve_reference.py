from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.reference import write_reference
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    solved, folder = (Path(path).parent for path in (snakemake.output.solved, snakemake.output[0]))
    write_reference(resolve(snakemake.params.file), solved, folder)
