from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.report.study_page import write_report
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    write_report(resolve(snakemake.params.file), Path(), snakemake.threads)
