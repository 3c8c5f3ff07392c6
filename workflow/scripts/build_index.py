from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.report.index_page import write_index

with logged(snakemake.log[0]):
    write_index(Path())
