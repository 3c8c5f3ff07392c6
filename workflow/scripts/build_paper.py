from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.report.paper_page import write_paper_report
from ergostep.resolve.load import resolve

with logged(snakemake.log[0]):
    write_paper_report(list(map(resolve, snakemake.params.sources)), Path())
