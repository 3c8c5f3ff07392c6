from ergostep.pipeline.scripts import run_stage
from ergostep.stages.exact import solve_method

run_stage(solve_method, snakemake)
