from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.claims import write_claim
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    write_claim(
        resolve(snakemake.params.file),
        snakemake.params.claim,
        results=Path("results", snakemake.params.file.name),
        cache=Path("work/kernels"),
        folder=Path(snakemake.output[0]).parent,
    )
