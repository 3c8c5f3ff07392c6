from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.report.claims_page import write_paper_report
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    write_paper_report(list(map(resolve, snakemake.params.studies)), Path())
