from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.stages.averages import write_averages
from ergostep.stages.series import write_series_averages
from ergostep.storage.records import ReferenceRow
from ergostep.storage.shards import read_shard
from ergostep.storage.tables import read_rows, write_table
from ergostep.study.load import resolve
from ergostep.study.simulator import with_outputs
from ergostep.study.study import SeriesStudy

with logged(snakemake.log[0]):
    study, folder = resolve(snakemake.params.file), Path(snakemake.output[0]).parent
    solved, shards = Path(snakemake.input.solved).parent, snakemake.params.shards
    if isinstance(study, SeriesStudy):
        write_table(folder, ReferenceRow, read_rows(solved, ReferenceRow), study.provenance)
        write_series_averages(with_outputs(study, Path()) if study.runs else study, folder)
    else:
        cache = Path("work/kernels")
        write_averages(
            study, lambda run, _: map(read_shard, shards[run.name]), cache, solved, folder
        )
