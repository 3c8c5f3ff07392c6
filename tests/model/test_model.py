"""Spaces, the generator and Hörmander's condition."""

import numpy as np
import pytest

from ergostep.storage.records import ModelRow
from tests.inline import study_of
from tests.models import hypoelliptic, washboard


def test_bracket_depth(tables_of):
    (row,) = tables_of(hypoelliptic(reference=False), simulate=False)(ModelRow)
    assert (row.holds, row.bracket_depth) == (True, 2)


def test_the_generator_against_its_formula():
    study = study_of(washboard("cos(x)"))
    x = np.linspace(0, 6, 7)
    by_hand = -(0.5 - np.sin(x)) * np.sin(x) - (1 + 0.4 * np.cos(x)) ** 2 * np.cos(x) / 2
    assert study.model.at(study.model.generator(study.functions), [x])[0] == pytest.approx(by_hand)
