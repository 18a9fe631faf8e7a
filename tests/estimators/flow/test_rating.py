import numpy as np
import pytest

from fieldcast.estimators.flow.rating import discharge


@pytest.mark.parametrize(("stage", "flow"), [(-1, 0), (0.45, 1.75), (0.55, 3.25), (3, 90)])
def test_a_rating_is_interpolated_and_falls_to_zero_below_its_rows(stage, flow):
    table = [(0.5, 2.5), (1.0, 10.0), (2.9, 84.1), (3.0, 90.0)]
    assert discharge(table, stage) == pytest.approx(flow, rel=1e-9)


def test_above_its_rows_a_rating_goes_on_as_a_power_law():
    table = [(100 + depth, 10 * depth**2) for depth in np.arange(0, 3.01, 0.1)]
    assert discharge(table, 106) == pytest.approx(360, rel=0.03)
