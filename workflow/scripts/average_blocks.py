from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.resolve.load import resolve
from ergostep.resolve.study import SeriesStudy
from ergostep.stages.averages import write_averages
from ergostep.stages.series import write_series_averages

with logged(snakemake.log[0]):
    study, folder = resolve(snakemake.params.source), Path(snakemake.output[0]).parent
    if isinstance(study, SeriesStudy):
        write_series_averages(study, folder)
    else:
        write_averages(study, list(map(Path, snakemake.input.shards)), folder)
