from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.sources.simulator import execute

with logged(snakemake.log[0]):
    execute(snakemake.params.run, Path(snakemake.output[0]))
