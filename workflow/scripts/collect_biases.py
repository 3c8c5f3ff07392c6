from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.resolve.load import resolve
from ergostep.stages.bias import write_biases

with logged(snakemake.log[0]):
    methods = [Path(path).parent for path in snakemake.input.methods]
    write_biases(resolve(snakemake.params.source), methods, Path(snakemake.output[0]).parent)
