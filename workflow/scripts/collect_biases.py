from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.bias import write_biases
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    methods = list(dict.fromkeys(Path(path).parent for path in snakemake.input.methods))
    write_biases(
        resolve(snakemake.params.file),
        methods,
        Path(snakemake.input.solved).parent,
        Path(snakemake.output[0]).parent,
    )
