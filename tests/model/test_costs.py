import numpy as np
import pytest

from hadmm_pp.model.costs import Hinge, PiecewiseLinear
from hadmm_pp.model.tariffs import DemandCharge


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (4, 1), (4, 5)])
def test_a_summed_cost_is_the_sum_of_its_values_and_keeps_nan(shape):
    random = np.random.default_rng(0)
    power, (at, slope, constant) = random.normal(size=(4, 5)), random.normal(size=(3, *shape))
    hinges = Hinge(at, slope), Hinge(-at, -slope)
    costs = [
        PiecewiseLinear("", "meter", random.normal(size=(shape[0], 5)), hinges, constant, 0.3),
        DemandCharge("", "meter", abs(slope[:, :1]), abs(at[:, :1])),
    ]
    for cost in costs:
        assert cost.summed(power) == pytest.approx(cost.value(power).sum(), rel=1e-12)
        assert np.isnan(cost.summed(np.where(power == power[2, 2], np.nan, power)))
