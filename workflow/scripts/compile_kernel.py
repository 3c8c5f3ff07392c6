from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.simulation import compile_kernel

with logged(snakemake.log[0]):
    compile_kernel(
        snakemake.params.kernel, snakemake.params.replicas, Path(snakemake.output.listing)
    )
