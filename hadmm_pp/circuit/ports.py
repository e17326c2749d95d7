"""Where loads and devices act, and what they draw from each conductor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints
from hadmm_pp.model.devices import Rows


@dataclass(frozen=True)
class Ports(Rows):
    """A row is a bank: as many ports at one node as that has conductors. They are sorted by node.

    A port that is set to the power `S` draws `S (a + b u^k + c u²)`, where `u` is the magnitude of
    the voltage across it. P and Q each have their own terms, which may change at some voltages.

    Attributes:
        node: Each bank's node.
        across: `[bank, port, conductor]`, which gives the voltage across each port from its node's,
            as a share of the nominal one.
        edges: `[bank, edge]`, the rising voltages above which the next range begins.
        terms: `[bank, range, P or Q]`, the numbers `a`, `b`, `c` and `k`.
    """

    node: Ints
    across: Floats
    edges: Floats
    terms: Floats

    @classmethod
    def of(cls, node: Ints, conductors: int, delta: Bools | bool, shares: Floats | float) -> Self:
        """Banks from each conductor to earth, or in `delta` from each to the next.

        `shares[bank, P or Q]` are those of constant current and of constant impedance.
        """
        wye = np.eye(conductors)
        between = (wye - np.roll(wye, 1, axis=1)) / np.sqrt(3)
        across = np.where(np.full(len(node), delta)[:, None, None], between, wye)
        terms = np.ones((len(node), 1, 2, 4))
        terms[:, 0, :, 1:3] = shares
        terms[..., 0] -= terms[..., 1] + terms[..., 2]
        return cls(node, across, np.zeros((len(node), 0)), terms)

    @cached_property
    def to_earth(self) -> Bools:
        """Marks the banks whose ports each stand between their conductor and earth."""
        return np.asarray((self.across == np.eye(self.across.shape[1])).all(axis=(1, 2)))

    @cached_property
    def constant(self) -> Bools:
        """Marks the banks whose power does not depend on their voltage."""
        return np.asarray((self.terms[..., :3] == [1, 0, 0]).all(axis=(1, 2, 3)))

    @cached_property
    def jumps(self) -> bool:
        """Whether some power jumps at an edge, so that a step can have several solutions."""
        u, (a, b, c, k) = self.edges[..., None], self.terms.transpose(3, 0, 1, 2)
        below, above = (
            a[:, side] + b[:, side] * u ** k[:, side] + c[:, side] * u**2
            for side in (slice(None, -1), slice(1, None))
        )
        return not np.allclose(below * (u > 0), above * (u > 0))


class PortState:
    """Some banks at the voltages `[bank, conductor, step]` of their nodes.

    Attributes:
        magnitude: `[bank, port, step]`, that of the voltage across each port.
    """

    def __init__(self, ports: Ports, voltage: Complexes) -> None:
        self._ports, self._voltage = ports, voltage
        self._across = ports.across @ voltage
        self.magnitude = np.abs(self._across)

    @cached_property
    def _summands(self) -> tuple[Floats, Floats, Floats, Floats]:
        """`a`, `b u^k`, `c u²` and `k`, each `[bank, P or Q, port, step]`."""
        ports, u = self._ports, self.magnitude
        in_range = (u[..., None] > ports.edges[:, None, None]).sum(axis=-1)
        terms = ports.terms[np.arange(len(ports))[:, None, None], in_range]
        a, b, c, k = terms.transpose(4, 0, 3, 1, 2)
        u = u[:, None]
        return a, b * (u if (ports.terms[..., 3] == 1).all() else u**k), c * u**2, k

    def factors(self) -> Floats:
        """`[bank, P or Q, port, step]`: what each port draws, over what it is set to."""
        constant, middle, square, _ = self._summands
        return constant + middle + square

    def port_mva(self, set_mva: Complexes) -> Complexes:
        """What the ports draw when they are set to `[bank, port, step]`."""
        return _scaled(set_mva, self.factors())

    def division(self) -> Complexes:
        """`[bank, conductor, port, step]`: the share of a port's power that a conductor carries."""
        across = self._ports.across.transpose(0, 2, 1)[..., None]
        return across * self._voltage[:, :, None] / self._across[:, None]

    def drawn_mva(self, set_mva: Complexes) -> Complexes:
        """What the banks draw from each conductor."""
        return np.einsum("bjkt,bkt->bjt", self.division(), self.port_mva(set_mva))

    def slope(self, set_mva: Complexes) -> Floats:
        """The derivative of `drawn_mva` by `x = dV / V`, as real matrices `[bank, :, :, step]`.

        With `W` the `division`, the voltage across the ports changes by the share `W' x`. So for
        ports that draw `S`, which grows by `G` for each share of their voltage's magnitude:

            d drawn = drawn x - W (S W' x) + W (G real(W' x))
        """
        division, drawn = self.division(), self.port_mva(set_mva)
        _, middle, square, exponent = self._summands
        growth = _scaled(set_mva, exponent * middle + 2 * square)

        def through(power: Complexes, right: Floats | Complexes) -> Complexes:
            return np.einsum("bjkt,bkt,blkt->bjlt", division, power, right)

        linear, diagonal = -through(drawn, division), np.arange(division.shape[1])
        linear[:, diagonal, diagonal] += self.drawn_mva(set_mva)
        by_magnitude = linear + through(growth, division.real)
        by_angle = 1j * linear - through(growth, division.imag)
        by_x = np.concatenate([by_magnitude, by_angle], axis=2)
        return np.concatenate([by_x.real, by_x.imag], axis=1)


def _scaled(power: Complexes, factors: Floats) -> Complexes:
    return np.asarray(power.real * factors[:, 0] + 1j * (power.imag * factors[:, 1]), complex)
