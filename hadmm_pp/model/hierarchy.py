"""The tree of aggregators and prosumers, with the paper's tuple ids."""

from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass(eq=False, repr=False)
class Node:
    """A prosumer or an aggregator. Its `id` is its parent's, and its own place among the siblings.

    Attributes:
        kind: `root`, `transformer`, `feeder` or `prosumer`.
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

    def text(self, most_prosumers: int = 10) -> str:
        return "\n".join(line for root in self.roots for line in root.lines(most_prosumers))

    def __repr__(self) -> str:
        return self.text()
