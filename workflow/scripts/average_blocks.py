from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.records import ReferenceRow
from ergostep.simulate.store import read_shard
from ergostep.stages.averages import write_averages
from ergostep.stages.series import write_series_averages
from ergostep.study.load import resolve
from ergostep.study.simulator import with_outputs
from ergostep.study.study import SeriesStudy
from ergostep.tables import read_rows, write_table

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
