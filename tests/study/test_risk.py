import pytest

import hadmm_pp as hp
from tests.nets import day_profiles, replay, two_level_net


def test_probabilities_and_costs_are_those_of_separate_simulations():
    net = two_level_net()
    net.trafo["max_loading_percent"], net.bus["max_vm_pu"] = 100.0, 1.042
    day = day_profiles(net, steps=12).iloc[2:10]
    risk = hp.monte_carlo(net, day, runs=2, margins=[(0.002, 0)], pv_error=0.2, seed=4)

    broken, costs = 0, []
    for seed in (4, 5):
        run = hp.simulate(net, day, pv_error=0.2, seed=seed, open_loop=True)
        broken += (replay(net, day, run.setpoints)[0] > 1.042 + 1e-4).any()
        careful = hp.simulate(net, day, pv_error=0.2, seed=seed, open_loop=True, margin_pu=0.002)
        costs.append(careful.objective_eur - run.objective_eur)
    assert broken.max() > 0
    assert risk.by_bus.loc[[("open", 0, 0)]].iloc[0].tolist() == pytest.approx(list(broken / 2))
    summary = risk.summary.sort_index()
    assert summary.margin_cost_eur["open", 0.002, 0] == pytest.approx(sum(costs) / 2)
    assert summary.violating_steps["closed", 0, 0] < summary.violating_steps["open", 0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs"),
        ({"margins": [0.01]}, "pairs"),
        ({"pv_error": 0}, "the same"),
        ({"open_loop": True}, "varies open_loop"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.monte_carlo(two_level_net(), **options)


def test_a_connection_limit_that_is_violated_counts():
    net = two_level_net(feeders=1, length=1, battery_kw=1.0)
    day = day_profiles(net, steps=4).iloc[1:3]
    risk = hp.monte_carlo(net, day, runs=1, max_export_kw=5.0)  # the roofs give over 25 kW at noon
    assert (risk.summary.violating_steps == 1).all()
