from ergostep.pipeline.scripts import run_stage
from ergostep.stages.averages import average_blocks

run_stage(average_blocks, snakemake)
