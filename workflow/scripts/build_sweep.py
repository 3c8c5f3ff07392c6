from pathlib import Path

from ergostep.pipeline.logs import logged
from ergostep.report.canvas import copy_images
from ergostep.report.sweep_page import write_sweep_report
from ergostep.stages.sweep import write_sweep

with logged(snakemake.log[0]):
    points = snakemake.params.points
    write_sweep(points, Path("results"))
    copy_images(write_sweep_report(points, Path()), Path(snakemake.output.figures))
