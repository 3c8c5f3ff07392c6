from ergostep.pipeline.scripts import run_stage
from ergostep.stages.claims import collect_claims

run_stage(collect_claims, snakemake)
