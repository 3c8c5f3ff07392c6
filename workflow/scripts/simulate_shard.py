from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.stages.simulation import simulate_shard

with logged(snakemake.log[0]):
    simulate_shard(
        snakemake.params.run,
        int(snakemake.wildcards.first),
        int(snakemake.wildcards.stop),
        cache=Path(snakemake.input.kernel).parent,
        reference=next(map(Path, snakemake.input.reference), None),
        path=Path(snakemake.output.shard),
    )
