"""Finding the end of the transient in a series that is already simulated."""

import numpy as np

from ergostep.estimate.blocks import deviations


def transient_blocks(sums: np.ndarray, counts: np.ndarray) -> int:
    """How many leading blocks of one series to drop, at most half.

    White's marginal standard error rule (Simulation 69, 1997) cuts where the naive error of the
    rest is least. It stops while the transient is still near the noise in size, so cut twice that.
    """
    centred = deviations(sums[None], counts)[1][0]
    rows, total, squares = (
        np.cumsum(a[::-1])[::-1] for a in (counts, centred, centred**2 / counts)
    )
    half = len(counts) // 2
    score = (squares - total**2 / rows) / rows.astype(float) ** 2
    return min(2 * int(np.argmin(score[: half + 1])), half) if len(counts) >= 16 else 0
