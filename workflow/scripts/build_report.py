from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.report.canvas import copy_images
from ergostep.report.study_page import write_report
from ergostep.study.load import resolve

with logged(snakemake.log[0]):
    pictures = write_report(resolve(snakemake.params.settings), Path(), snakemake.threads)
    copy_images(pictures, Path(snakemake.output.figures))
