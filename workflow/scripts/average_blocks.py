import shutil
from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.averages import write_averages
from ergostep.stages.series import write_series_averages
from ergostep.study.load import resolve
from ergostep.study.simulator import with_outputs
from ergostep.study.study import SeriesStudy

with logged(snakemake.log[0]):
    study, folder = resolve(snakemake.params.file), Path(snakemake.output[0]).parent
    solved = Path(snakemake.input.solved)
    if isinstance(study, SeriesStudy):
        shutil.copyfile(solved, folder / solved.name)
        write_series_averages(with_outputs(study, Path()) if study.runs else study, folder)
    else:
        write_averages(study, snakemake.params.shards, Path("work/kernels"), solved.parent, folder)
