"""An estimate behaves like a number."""

import numpy as np
import pytest

from reconstruction import Estimate, InputError, Undefined
from reconstruction.base.estimate import BoundedEstimate, MatrixEstimate

EFFICIENCY = Estimate(0.6, 0.01**2)
VECTOR = Estimate([0.75, 0.25], np.diag([0.01, 0.02]) ** 2)


def test_it_scales_and_shifts():
    found = [np.float64(2) * EFFICIENCY, EFFICIENCY / -4, 1 - EFFICIENCY, 1 + EFFICIENCY - 0.5]
    assert [x.value for x in found] == pytest.approx([1.2, -0.15, 0.4, 1.1])
    assert [x.error for x in found] == pytest.approx([0.02, 0.0025, 0.01, 0.01])
    flipped = -BoundedEstimate(2, 1, 1, 5)
    assert (flipped.value, flipped.low, flipped.high) == (-2, -5, -1)


def test_what_has_no_right_answer_is_refused():
    with pytest.raises(TypeError):
        EFFICIENCY + EFFICIENCY
    with pytest.raises(TypeError, match="is a vector"):
        float(VECTOR)
    with pytest.raises(InputError, match="no pulses"):
        float(Undefined("no pulses"))


def test_it_formats_and_converts():
    assert float(EFFICIENCY) == 0.6
    assert f"{EFFICIENCY:+.2f}|{EFFICIENCY:>14}" == "+0.60 ± 0.01| 0.600 ± 0.010"
    assert f"{VECTOR:.0%}" == "[75% ± 1%, 25% ± 2%]"
    assert repr(Estimate(-1e-6, 0.01**2)) == "0.000 ± 0.010"


def test_its_tables():
    assert VECTOR.to_frame().to_dict("list") == {"value": [0.75, 0.25], "error": [0.01, 0.02]}
    assert BoundedEstimate(2, 9, 1, 5).to_frame().to_numpy().tolist() == [[2, 3, 1, 5]]
    matrix = MatrixEstimate(np.array([[1.0, 2], [3, 4]]), np.array([[5.0, 6], [7, 8]]))
    assert matrix.to_frame().iloc[1].to_dict() == {"row": 0, "column": 1, "value": 2, "error": 6}
    assert ">0.250 ± 0.020<" in VECTOR._repr_html_()


def test_what_is_not_finite_still_prints():
    assert repr(Estimate(float("nan"), 1e6)) == "nan ± 1000"
    assert repr(BoundedEstimate(1, 1, 0, float("inf"))).endswith("0 to inf)")
