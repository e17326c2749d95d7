"""The tree of aggregators and prosumers, with the paper's tuple ids."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from html import escape

import numpy as np
from scipy import sparse

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.errors import InputError, some

_MOST_ROWS = 30


@dataclass(eq=False, repr=False)
class Node:
    """A prosumer or an aggregator. Its `id` is its parent's, and its own place among the siblings.

    Attributes:
        kind: `root`, `transformer`, `feeder` or `prosumer`; `aggregator` in a hand-built tree.
        bus: pandapower's index of the bus at which it stands.
        elements: By table, the indices of a prosumer's elements, or of what feeds an aggregator.
    """

    id: tuple[int, ...]
    kind: str
    bus: int | None = None
    elements: dict[str, list[int]] = field(default_factory=dict)
    children: list["Node"] = field(default_factory=list)

    def add(
        self, kind: str, bus: int | None = None, elements: dict[str, list[int]] | None = None
    ) -> "Node":
        self.children.append(Node((*self.id, len(self.children) + 1), kind, bus, elements or {}))
        return self.children[-1]

    def __iter__(self) -> Iterator["Node"]:
        """This node and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child

    def __repr__(self) -> str:
        where = "" if self.bus is None else f" at bus {self.bus}"
        parts = [f"{table} {', '.join(map(str, rows))}" for table, rows in self.elements.items()]
        return f"{self.id} {self.kind}{where}{': ' if parts else ''}{'; '.join(parts)}"

    def lines(self, most: int) -> Iterator[str]:
        """The subtree as text, with at most this many prosumers shown under each aggregator."""
        yield repr(self)
        leaves = [child for child in self.children if child.kind == "prosumer"]
        blocks = [[repr(leaf)] for leaf in leaves[:most]]
        if len(leaves) > most:
            blocks.append([f"and {len(leaves) - most} more prosumers"])
        blocks += [list(child.lines(most)) for child in self.children if child.kind != "prosumer"]
        for block in blocks:
            first, rest = ("└─ ", "   ") if block is blocks[-1] else ("├─ ", "│  ")
            yield first + block[0]
            yield from (rest + line for line in block[1:])


@dataclass(eq=False, repr=False)
class Hierarchy:
    """One tree for each external grid. Iterate over its nodes, or index it by id."""

    roots: list[Node]

    def __iter__(self) -> Iterator[Node]:
        for root in self.roots:
            yield from root

    def __getitem__(self, id: tuple[int, ...]) -> Node:
        siblings, node = self.roots, None
        for place in id:
            if not 1 <= place <= len(siblings):
                raise KeyError(id)
            node = siblings[place - 1]
            siblings = node.children
        if node is None:
            raise KeyError(id)
        return node

    def _member(self, node: Node) -> Node:
        try:
            if isinstance(node, Node) and self[node.id] is node:
                return node
        except KeyError:
            pass
        raise InputError(f"{node!r} is not a node of this hierarchy")

    def descendants(self, node: Node) -> list[Node]:
        """All nodes below this one, parents first."""
        return list(self._member(node))[1:]

    def ancestors(self, node: Node) -> list[Node]:
        """All nodes above this one, from its root down."""
        return [self[node.id[:level]] for level in range(1, len(self._member(node).id))]

    def leaves(self, node: Node | None = None) -> list[Node]:
        """The prosumers, or those below one node."""
        nodes = self if node is None else self.descendants(node)
        return [leaf for leaf in nodes if leaf.kind == "prosumer"]

    def branching(self) -> list[Node]:
        """The aggregators, roots included."""
        return [node for node in self if node.kind != "prosumer"]

    def level(self, level: int) -> list[Node]:
        """The nodes of one level. Roots are at level 1."""
        return [node for node in self if len(node.id) == level]

    @property
    def levels(self) -> int:
        return max((len(node.id) for node in self), default=0)

    def weights(self, node: Node, given: Mapping[Node, float] | None = None) -> Floats:
        """A weight for each of `leaves(node)`: 1, or as given, with 0 for those left out."""
        below = self.leaves(node)
        if given is None:
            return np.ones(len(below))
        if not isinstance(given, Mapping):
            raise InputError(f"the weights at {node.id} must map prosumer nodes to numbers")
        if strangers := given.keys() - set(below):
            named = some(sorted(map(repr, strangers)))
            raise InputError(f"a weight is given for {named}, which is no prosumer below {node.id}")
        try:
            weights = np.array([float(given.get(leaf, 0.0)) for leaf in below])
        except (TypeError, ValueError):
            raise InputError(f"each weight at {node.id} must be one number") from None
        if not np.isfinite(weights).all():
            raise InputError(f"a weight at {node.id} is not finite")
        return weights

    def summation_matrix(
        self, node: Node, steps: int, weights: Mapping[Node, float] | None = None
    ) -> sparse.csr_array:
        """The paper's `S_B`: from all leaves' profiles, end to end, to a node's weighted sum."""
        below = dict(zip(self.leaves(node), self.weights(node, weights), strict=True))
        row = np.array([[below.get(leaf, 0.0) for leaf in self.leaves()]])
        return sparse.kron(sparse.csr_array(row), sparse.eye_array(steps), format="csr")

    def text(self, most_prosumers: int = 10) -> str:
        return "\n".join(line for root in self.roots for line in root.lines(most_prosumers))

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        """A table for notebooks, with a row for each of the first aggregators."""
        aggregators = self.branching()
        lines = [("id", "aggregator", "bus", "fed by", "prosumers below")]
        for node in aggregators[:_MOST_ROWS]:
            feeds = "; ".join(f"{table} {some(rows)}" for table, rows in node.elements.items())
            bus = "" if node.bus is None else str(node.bus)
            lines.append((str(node.id), node.kind, bus, feeds, str(len(self.leaves(node)))))
        if len(aggregators) > _MOST_ROWS:
            lines.append((f"and {len(aggregators) - _MOST_ROWS} more", "", "", "", ""))
        head, *body = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in lines)
        return (
            f"<table><tr>{head.replace('td>', 'th>')}</tr><tr>{'</tr><tr>'.join(body)}</tr></table>"
        )
