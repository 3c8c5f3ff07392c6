from pathlib import Path

from ergostep.engines.simulator import execute
from ergostep.pipeline.logs import logged

with logged(snakemake.log[0]):
    execute(snakemake.params.run, Path(snakemake.output[0]))
