"""A quick version of `make calibrate`. The bounds are three binomial standard errors."""

import pytest

from tests.calibration import CASES, repeat

pytestmark = pytest.mark.seeds

SEEDS = 100


@pytest.mark.parametrize("case", ["one trajectory", "four replicas", "largest step too large"])
def test_intervals_cover_and_are_not_inflated(case, tmp_path, cache):
    averages, limits = repeat(CASES[case], SEEDS, tmp_path, cache)
    assert averages.flagged < 0.02
    assert averages.covered == pytest.approx(0.95, abs=3 * (0.0475 / (3 * SEEDS)) ** 0.5)
    assert limits.covered > 0.95 - 3 * (0.0475 / SEEDS) ** 0.5
    assert limits.width < 1.5


def test_a_run_too_short_is_flagged(tmp_path, cache):
    averages, _ = repeat(CASES["double well, too short"], 30, tmp_path, cache)
    assert averages.flagged > 0.95
