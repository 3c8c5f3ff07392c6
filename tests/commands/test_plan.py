"""A plan, run many times, reaches the error that was asked for."""

import numpy as np
import pytest
import yaml
from scipy.special import iv

from ergostep.cli import main
from ergostep.storage.records import ExtrapolationRow
from ergostep.storage.tables import read_rows
from tests import inline
from tests.models import cosine


def plan(tmp_path, settings, tolerance):
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings))
    return main(["plan", str(tmp_path / "a.yaml"), "--tolerance", str(tolerance)])


@pytest.mark.seeds
@pytest.mark.parametrize("reference", [True, False])
def test_the_error_achieved(tmp_path, cache, reference):
    assert plan(tmp_path, cosine(schemes=["euler"], reference=reference), 2e-3) == 0
    settings, errors = yaml.safe_load((tmp_path / "a-plan.yaml").read_text()), []
    inline.solve(inline.study_of(settings), tmp_path)
    for seed in range(50):
        inline.estimate(inline.study_of(settings | {"seed": seed}), tmp_path, cache)
        errors.append(read_rows(tmp_path, ExtrapolationRow)[0].mean + iv(1, 1) / iv(0, 1))
    assert 1 / 1.5 < np.sqrt(np.mean(np.square(errors))) / 2e-3 < 1.5


def test_a_tight_tolerance_takes_the_higher_order(tmp_path):
    assert plan(tmp_path, cosine(schemes=["euler", "heun"]), 1e-6) == 0
    assert yaml.safe_load((tmp_path / "a-plan.yaml").read_text())["schemes"][0]["scheme"] == "heun"


def test_a_file_of_yours_is_not_overwritten(tmp_path):
    (tmp_path / "a-plan.yaml").write_text("mine")
    assert plan(tmp_path, cosine(), 1e-3) == 2
    assert (tmp_path / "a-plan.yaml").read_text() == "mine"
