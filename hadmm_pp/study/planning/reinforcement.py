"""The cheapest measures that keep the limits at some critical steps.

Each round linearises the grid as the last one has reinforced it, lets an integer programme choose
one measure at each place, and checks that choice by AC power flow. The rounds end when the
programme finds nothing cheaper than the best choice that holds.

By the compensation theorem, an impedance that becomes `1 - k` times as large acts as a further
current of `k / (1 - k (1 + s))` times its own between its ends. `s` is the share of such a current
that the branch itself then sheds, negated: -1 in a radial grid. A line's charging is reactive
power at both its ends.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from hadmm_pp.circuit.flows import Flows
from hadmm_pp.circuit.linear import linearize
from hadmm_pp.grid.backends import power_flow
from hadmm_pp.grid.network import Network
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.model.errors import PowerFlowError
from hadmm_pp.model.linear import PERCENT, TOLERANCE
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.study.planning.measures import Measure, Place, built

_MOST_ROUNDS = 25
_GAP = 0.01  # the share of the cost that a further round must save
_MOST_NODES = 200  # of one search tree
_MOST_OPEN = 150  # measures beyond one a place: those with the least reduced cost in the relaxation
# In a mesh, measures shift each other's currents. So a few cheaper choices are tried that would
# hold if each of their effects were better by this share.
_MOST_GUESSES, _DOUBT = 6, 0.3
_TIE_EUR = 1e-3
_SLIGHT = 1e-3  # an effect that counts as none, in percent of loading or 0.001 pu
_KEPT = 0.99 * TOLERANCE


class _Linearised:
    """How the limits respond to a further current across each branch."""

    def __init__(self, flows: Flows) -> None:
        circuit, self._flows = flows.circuit, flows
        self._operator = SensitivityOperator(linearize(flows, every_node=True))
        self._ends, self._n = circuit.unreduced.place[circuit.topology.ends], circuit.conductors
        self._sent = np.empty((*self._ends.shape, self._n, flows.steps), complex)
        self._charging = -0.5j / self._n * abs(flows.voltage[circuit.topology.ends]) ** 2
        for steps, part in flows.by_position():
            voltage = part.voltage[circuit.topology.ends]
            current = np.einsum("befij,bfjt->beit", part.circuit.admittance, voltage)
            self._sent[..., steps] = voltage * current.conj()

    def response(self, row: int, step: int, normal: complex) -> Complexes:
        """By branch: `c` times its own current moves a quantity by `real(conj(c) * response[0])`.

        `response[1]` is the same for a Mvar of charging.
        """
        at = np.array([row]), np.array([step]), np.array([normal], complex)
        prices = self._operator.prices(*at)[..., step][self._ends]
        gradient = prices[..., : self._n] - 1j * prices[..., self._n :]
        powers = [self._sent[..., step], self._charging[..., step]]
        return (gradient * powers).sum(axis=(2, 3))

    def shed(self, branch_of_row: Ints) -> Floats:
        """Each branch's `s`, from its most loaded limit."""
        shape, quantities = self._flows.circuit.topology, self._flows.quantities[0]
        shed = np.full(len(shape.ends), -1.0)
        for branch in np.intersect1d(np.flatnonzero(shape.core[shape.ends].all(1)), branch_of_row):
            rows = np.flatnonzero(branch_of_row == branch)
            at, step = divmod(int(abs(quantities[rows]).argmax()), self._flows.steps)
            row = int(rows[at])
            if size := abs(current := complex(quantities[row, step])):
                shed[branch] = self.response(row, step, current / size)[0, branch].real / size
        return shed.clip(-1, -0.01)


class Reinforcement:
    """Searches the `places` of a network, for a series of steps that need not follow each other.

    A choice has, for each place, the number of one of all `_measures`.
    """

    def __init__(self, network: Network, places: list[Place], series: NetSeries) -> None:
        self._network, self._places, self._series = network, places, series
        self._measures = [measure for place in places for measure in place.measures]
        counts = [len(place.measures) for place in places]
        self._place = np.repeat(np.arange(len(places)), counts)
        self._nothing = np.cumsum(counts, dtype=np.int64) - counts
        self._branch = np.array([place.branch for place in places], np.int64)[self._place]
        self._impedance, self._rating, self._charging, self._taps = (
            np.array([getattr(each, name) for each in self._measures])
            for name in ("impedance", "rating", "charging_mvar", "taps")
        )
        # Of free measures, the fewest and smallest are best.
        self._eur = np.array([each.price.yearly_eur for each in self._measures])
        self._eur += _TIE_EUR * (abs(self._taps) + abs(1 - self._impedance))
        in_mesh = network.topology.core[network.topology.ends].all(axis=1)
        self._doubt = _DOUBT * np.append(in_mesh, False)[self._branch]
        self._solved: dict[bytes, Flows] = {}
        self._stated: set[tuple[int, int, bool]] = (
            set()
        )  # a row, a step, and whether it is too high

    @cached_property
    def _of_row(self) -> tuple[Ints, Ints]:
        """For each limit, the branch that it is on and the branch whose rating it is, or -1."""
        limited, on = self._network.limited, np.full((2, len(self._network.limits)), -1)
        on[0, limited.row] = limited.branch
        on[1, limited.row] = limited.branch.mask(limited.element == "switch", -1)
        return on[0], on[1]

    def _flows(self, choice: Ints) -> Flows:
        if (key := choice.tobytes()) not in self._solved:
            network = self._network
            tables = built(network.net, (self._measures[each] for each in choice))
            net = pp.pandapowerNet(dict(network.net) | tables)
            series = replace(self._series, net=net)
            if (taps := series.cells.get(("trafo", "tap_pos"))) is not None:
                before, after = (
                    replace(each, cells={}).values("trafo", "tap_pos")
                    for each in (self._series, series)
                )
                moved = np.where(before == after, taps, after)
                series = series.with_cells({("trafo", "tap_pos"): moved})
            powerflow = power_flow(net, network.phases, network.ext_grid_limits)
            self._solved[key] = powerflow.solve(series)
        return self._solved[key]

    def _tap_slopes(self, choice: Ints) -> dict[int, Complexes]:
        """By place, what a step of its tap does to the quantities, by AC power flow."""
        slopes = {}
        for place in np.unique(self._place[self._taps != 0]):
            others = np.flatnonzero(self._place == place)
            steps = self._taps[others] - self._taps[choice[place]]
            nearest, moved = np.where(steps == 0, np.inf, abs(steps)).argmin(), choice.copy()
            moved[place] = others[nearest]
            change = self._flows(moved).quantities[0] - self._flows(choice).quantities[0]
            slopes[place] = change / steps[nearest]
        return slopes

    def _constraints(self, choice: Ints, allowed: Floats) -> tuple[Floats, Floats]:
        """`effect[limit, measure] @ x <= room`, which is exact at this choice."""
        flows, now, charging = self._flows(choice), choice[self._place], self._charging
        linear, (on_branch, rated_branch) = _Linearised(flows), self._of_row
        (middle, bound), limits = flows.operation.band, flows.circuit.limits
        k, s = 1 - self._impedance / self._impedance[now], linear.shed(on_branch)[self._branch]
        current, tap_slopes = k / (1 - k * (1 + s)), self._tap_slopes(choice)
        effect, room = np.zeros((len(self._stated), len(k))), np.zeros(len(self._stated))
        for number, (row, step, is_high) in enumerate(sorted(self._stated)):
            z = flows.quantities[0][row, step] - middle[row, 0]
            normal = 2.0 * is_high - 1 if limits.signed[row] else np.exp(1j * np.angle(z))
            most = bound[row, 0] + allowed[row, step] + _KEPT
            whole, by_mvar = linear.response(row, step, normal)[:, self._branch]
            moved = (current.conj() * (whole - charging[now] * by_mvar)).real
            moved += (charging - charging[now]) * by_mvar.real
            own = (self._branch == on_branch[row]) & (self._branch >= 0)
            moved[own] = abs(z) * (abs(1 + (1 + s[own]) * current[own]) - 1)
            if rated_branch[row] >= 0:
                moved[own] -= most * (self._rating[own] / self._rating[now[own]] - 1)
            for place, slope in tap_slopes.items():
                at = self._place == place
                steps = self._taps[at] - self._taps[choice[place]]
                moved[at] = (np.conj(normal) * slope[row, step]).real * steps
            effect[number], room[number] = moved, most - (np.conj(normal) * z).real
        effect[abs(effect) < 1e-2 * _SLIGHT * PERCENT] = 0.0
        return effect / PERCENT, room / PERCENT

    def _state(self, flows: Flows, allowed: Floats) -> float:
        """State the limits that these flows violate, each at its worst step, and give the worst."""
        beyond = flows.violation - allowed
        peaks = np.where(flows.circuit.peaks(beyond + TOLERANCE - _KEPT), beyond, 0)
        for row in np.flatnonzero(peaks.any(axis=1)).tolist():
            step = int(peaks[row].argmax())
            is_high = flows.quantities[0][row, step].real > flows.operation.band.middle[row, 0]
            self._stated.add((row, step, bool(is_high) or not flows.circuit.limits.signed[row]))
        return float(beyond.max())

    def _chosen(
        self, effect: Floats, room: Floats, tried: list[Ints], most_eur: float, *, soft: bool
    ) -> Ints | None:
        """The cheapest choice that was not yet tried. A `soft` one violates the limits least."""
        count, rows, places = len(self._eur), len(room), len(self._places)
        entries = np.ones(count), (self._place, np.arange(count))
        one_each = sparse.csr_array(entries, (places, count + rows))
        again = np.zeros((len(tried), count))
        np.put_along_axis(again, np.array(tried), 1.0, axis=1)
        unit = np.median(self._eur) or 1.0
        cost = np.append(self._eur, np.full(rows, 100 * self._eur.max())) / unit
        blocks = [[effect, -sparse.eye_array(rows)], [again, None], [self._eur[None] / unit, None]]
        matrix = sparse.block_array(blocks, format="csr")
        most = np.concatenate([room, [places - 1] * len(tried), [min(most_eur / unit, 1e15)]])
        # A measure is left out unless it eases some limit more than leaving its place does.
        gain = (effect[:, self._nothing[self._place]] - effect).max(axis=0, initial=0)
        is_open = (gain > _SLIGHT) | (self._eur == 0) | again.any(axis=0)
        upper = np.append(is_open, np.full(rows, np.inf if soft else 0))
        if is_open.sum() > places + _MOST_OPEN:
            bounds = np.column_stack([np.zeros(len(upper)), np.where(upper, np.inf, 0)])
            relaxed = linprog(cost, matrix, most, one_each, np.ones(places), bounds)
            if not relaxed.success:
                return None
            dearer = np.where(is_open, relaxed.lower.marginals[:count], np.inf)
            upper[np.argsort(dearer - relaxed.x[:count], kind="stable")[places + _MOST_OPEN :]] = 0
        answer = milp(
            cost,
            integrality=np.arange(count + rows) < count,
            bounds=Bounds(0, upper),
            constraints=[LinearConstraint(matrix, ub=most), LinearConstraint(one_each, 1, 1)],
            options={"mip_rel_gap": 10 * _GAP if soft else _GAP, "node_limit": _MOST_NODES},
        )
        return None if answer.x is None else np.flatnonzero(answer.x[:count] > 0.5)

    def cheapest(self, left: float = 0.0, most_eur: float = np.inf) -> tuple[list[Measure], bool]:
        """The measures, and whether they keep the limits. If not, they come nearest to that.

        The share `left` of each violation may remain. Only choices below `most_eur` are tried.
        """
        choice, tried, best = self._nothing, list[Ints](), (np.inf, np.inf)
        allowed, nearest = left * self._flows(choice).violation.clip(0), choice
        guesses = _MOST_GUESSES if self._doubt.any() else 0
        while len(tried) < _MOST_ROUNDS:
            tried.append(choice)
            try:
                beyond = self._state(self._flows(choice), allowed)
                merit = beyond if beyond > _KEPT else 0.0, self._eur[choice].sum()
                has_gained = merit[0] < 0.9 * best[0]
                if merit < best:
                    best, nearest = merit, choice
                if best == (0, 0) or not self._places:
                    break
                constraints = self._constraints(choice, allowed)
            except PowerFlowError:
                if len(tried) == 1:
                    raise
            most_eur = most_eur if best[0] else (1 - _GAP) * best[1]
            following = self._chosen(*constraints, tried, most_eur, soft=False)
            if following is None and most_eur == np.inf and has_gained:
                following = self._chosen(*constraints, tried, most_eur, soft=True)
            elif following is None and not best[0] and guesses:
                effect, room = constraints
                hoped, guesses = effect - self._doubt * abs(effect), guesses - 1
                following = self._chosen(hoped, room, tried, most_eur, soft=False)
            if following is None:
                break
            choice = following
        measures = [self._measures[each] for each in nearest]
        return [each for each in measures if each.cells], not best[0]
