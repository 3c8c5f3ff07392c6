"""A sweep's tables: those of its points, with a column for each swept parameter."""

from collections.abc import Sequence

from ergostep.storage.records import RECORDS, SWEEP_TABLES, Row
from ergostep.storage.tables import Folder, read_rows, schema, write_table
from ergostep.study.study import StudyFile

# A parameter with one of these names is prefixed in every table. The list is that of release 0.1.0
# and must not grow, or a new column would rename a released one in the other tables.
_TAKEN = (
    "scheme noise step observable mean std_error ci_low ci_high degrees_of_freedom time burn_in "
    "replicas block_time finite_time_bias lost_replicas first_lost_time last_lost_time note status "
    "asymptotic_variance spectral_gap error variance_error gap_error psi_start source order "
    "order_error statistical_error truncation_error powers powers_source coefficients bias power "
    "coefficient step_bias step_bias_source dominant advice deviation"
)


def _column_of(parameter: str, record: type[Row]) -> str:
    taken = parameter in (*_TAKEN.split(), *schema(record).names)
    return f"parameter_{parameter}" if taken else parameter


def write_sweep(points: Sequence[StudyFile], seed: int, results: Folder) -> None:
    stem = points[0].stem
    for record in (RECORDS[name] for name in SWEEP_TABLES):
        found = [(file, row) for file in points for row in read_rows(results / file.name, record)]
        leading = {
            _column_of(parameter, record): [file.point[i][1] for file, _ in found]
            for i, (parameter, _) in enumerate(points[0].point)
        }
        rows = (row for _, row in found)
        write_table(results / stem, record, rows, {"study": stem, "seed": seed}, leading)
