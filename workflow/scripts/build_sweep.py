from pathlib import Path

from ergostep.pipeline.job import logged
from ergostep.report.sweep_page import write_sweep_report
from ergostep.resolve.load import resolve
from ergostep.stages.sweep import write_sweep

with logged(snakemake.log[0]):
    points = snakemake.params.points
    write_sweep(points, resolve(points[0]).spec.seed, Path("results"))
    write_sweep_report(points, Path())
