from ergostep.pipeline.scripts import run_stage
from ergostep.stages.reference import solve_reference

run_stage(solve_reference, snakemake)
