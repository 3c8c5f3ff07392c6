from ergostep.pipeline.scripts import run_stage
from ergostep.stages.extrapolation import extrapolate_steps

run_stage(extrapolate_steps, snakemake)
