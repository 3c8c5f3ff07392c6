from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.simulation import simulate_shard

with logged(snakemake.log[0]):
    simulate_shard(
        snakemake.params.run,
        int(snakemake.wildcards.first),
        int(snakemake.wildcards.stop),
        cache=Path("work/kernels"),
        reference=next(map(Path, snakemake.params.reference), None),
        path=Path(snakemake.output.shard),
    )
