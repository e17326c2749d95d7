"""Small seeded LV grids, and their cheapest reinforcement by trying every combination.

It shares no code with the product: the prices are the documented defaults, and the power flow is a
fixed-point iteration on the admittance matrices of all combinations at once.
"""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd

CABLES = ["NAYY 4x50 SE", "NAYY 4x120 SE", "NAYY 4x150 SE"]
TRANSFORMERS = [f"{size} MVA 20/0.4 kV" for size in (0.25, 0.4, 0.63)]
_BASE_OHM, _BASE_KA = 0.4**2, 1 / (np.sqrt(3) * 0.4)


def small_grid(seed, lines=3, ring=False):
    """A random tree below a transformer, with a step of load and a step of generation."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), vm_pu=random.uniform(0.99, 1.02))
    pp.create_buses(net, lines + 1 - ring, 0.4)
    pp.create_transformer(net, 0, 1, TRANSFORMERS[0])
    ends = [(random.integers(max(bus - 2, 1), bus), bus) for bus in net.bus.index[2:]]
    for start, end in ends + [(1, net.bus.index[-1])] * ring:
        pp.create_line(net, start, end, random.uniform(0.04, 0.25), random.choice(CABLES[:2]))
    homes, columns = net.bus.index[2:], {"price.buy": 300.0, "price.sell": 80.0}
    pp.create_loads(net, homes, 0.0)
    pp.create_sgens(net, homes, 0.0)
    for home in range(len(homes)):
        load, sun = random.uniform(0.03, [0.2, 0.35]) / len(homes) * (1 + ring / 2)
        columns |= {f"load.{home}.p_mw": [load, 0.0], f"load.{home}.q_mvar": [load / 4, 0.0]}
        columns[f"sgen.{home}.p_mw"] = [0.0, sun]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    return net, pd.DataFrame(columns, pd.date_range("2024-06-01", periods=2, freq="12h"))


def _yearly(eur, years):
    return eur * (0.05 / (1 - 1.05**-years) + 0.01)


def _ways(types, present, eur):
    """Each type with the number in parallel, and its investment."""
    yield from ((types[present], 1 + more, more * eur(types[present])) for more in range(4))
    for name, count in itertools.product(types, (1, 2, 3)):
        if name != present:
            yield types[name], count, count * eur(types[name])


def _options(net):
    """For each branch, rows of its series and shunt admittance, its rating and its yearly cost."""
    types = {name: net.std_types["trafo"][name] for name in TRANSFORMERS}
    rows = []
    for kind, n, eur in _ways(types, TRANSFORMERS[0], lambda t: 8000 + 15e3 * t["sn_mva"]):
        vk, vkr, mva = kind["vk_percent"], kind["vkr_percent"], n * kind["sn_mva"]
        series = 100 * mva / complex(vkr, np.sqrt(vk**2 - vkr**2))
        rows.append((series, n * kind["pfe_kw"] / 1e3, mva, _yearly(eur, 35)))
    yield np.array(rows)
    types = {name: net.std_types["line"][name] for name in CABLES}
    for line in net.line.itertuples():
        rows = []
        for kind, n, eur in _ways(types, line.std_type, lambda t: 60_000 + 100 * t["q_mm2"]):
            km = line.length_km
            series = n * _BASE_OHM / (km * complex(kind["r_ohm_per_km"], kind["x_ohm_per_km"]))
            shunt = 1e-7j * np.pi * kind["c_nf_per_km"] * km * n * _BASE_OHM
            rows.append((series, shunt, n * kind["max_i_ka"] / _BASE_KA, _yearly(km * eur, 40)))
        yield np.array(rows)


def _hold(net, power, branches, tap):
    """Marks the combinations that keep the limits. `branches` is `[combination, branch, value]`."""
    ends = np.array([(0, 1), *zip(net.line.from_bus, net.line.to_bus, strict=True)])
    start, end = np.eye(len(net.bus))[ends.T]
    series, shunt, rating = branches[..., 0], branches[..., 1] / 2, branches[..., 2].real
    matrix = np.einsum("cb,bi,bj->cij", series, start - end, start - end)
    matrix += (shunt @ (start + end))[..., None] * np.eye(len(net.bus))
    ratio, impedance = 1 + 0.025 * tap, np.linalg.inv(matrix[:, 1:, 1:])
    voltage = np.ones((len(tap), len(net.bus), 2), complex)
    voltage *= (net.ext_grid.vm_pu[0] / ratio)[:, None, None]
    for _ in range(15):
        current = -(power / voltage).conj()[:, 1:] - matrix[:, 1:, :1] * voltage[:, :1]
        voltage[:, 1:] = impedance @ current
    through = series[..., None] * ((start - end) @ voltage)
    sent = abs(through + shunt[..., None] * (start @ voltage))
    sent[:, 0] /= ratio[:, None]
    loading = (
        np.maximum(sent, abs(through - shunt[..., None] * (end @ voltage))) / rating[..., None]
    )
    return (abs(abs(voltage[:, 1:]) - 1) <= 0.0501).all((1, 2)) & (loading <= 1.001).all((1, 2))


def least_yearly_eur(net, profiles):
    """The cost of the cheapest combination that keeps the limits, or NaN."""
    options, power = list(_options(net)), np.zeros((len(net.bus), 2), complex)
    load, reactive, sun = (profiles.filter(regex=c).T for c in ("load.*p_", "q_mvar", "sgen"))
    power[2:] = load.to_numpy() + 1j * reactive.to_numpy() - sun.to_numpy()
    *chosen, tap = np.indices([*map(len, options), 5]).reshape(len(options) + 1, -1)
    eur = sum(rows[at, 3].real for rows, at in zip(options, chosen, strict=True))
    eur += (tap != 2) * _yearly(500, 35)
    for part in np.split(order := np.argsort(eur), range(2000, len(order), 2000)):
        branches = np.stack([rows[at[part]] for rows, at in zip(options, chosen, strict=True)], 1)
        if (holds := _hold(net, power, branches, tap[part] - 2)).any():
            return eur[part[holds.argmax()]]
    return np.nan
