from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.claims import collect_claims
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    parts = list(dict.fromkeys(Path(path).parent for path in snakemake.input.claims))
    provenance = resolve(snakemake.params.file).provenance
    collect_claims(parts, provenance, Path(snakemake.output[0]).parent)
