from ergostep.pipeline.scripts import run_stage
from ergostep.stages.claims import check_claim

run_stage(check_claim, snakemake)
