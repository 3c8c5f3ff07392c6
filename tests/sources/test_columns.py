import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ergostep.sources.files.columns import parse_columns

NUMBER = st.builds(
    format,
    st.floats(-1e300, 1e300),
    st.sampled_from(["", ".6f", "+.3e", "24.17G", "<12.4g"]),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(NUMBER, NUMBER), min_size=1, max_size=5), st.sampled_from(", ;\t"))
def test_plain_and_commented_rows_have_the_bits_of_float(rows, delimiter):
    lines = [delimiter.join([a, "text", b]) for a, b in rows]
    expected = [[float(b), float(a)] for a, b in rows]
    for extra in ([], ["# a comment"], [""]):
        found = parse_columns(lines + extra, delimiter.strip(" ") or None, 3, [2, 0])
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("lines", [["1,2,3", "4"], ["1,"], ["1,nan"], ["1,0x10"], ["@ note,2"]])
def test_what_is_not_a_clean_row_is_left_to_the_caller(lines):
    assert parse_columns(["0,1", *lines], ",", 2, [1]) is None
