from ergostep.pipeline.scripts import run_stage
from ergostep.stages.bias import collect_biases

run_stage(collect_biases, snakemake)
