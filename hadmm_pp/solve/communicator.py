"""How one part of the tree talks to the others. In one process there is nobody to talk to."""

from collections.abc import Callable

from hadmm_pp.model.arrays import Floats


class Communicator:
    """Every pass over the tree, and every global sum, goes through these three calls.

    `values[node]` is what a node exchanges with its parent, and `run` does the local part of the
    pass in place. Subclasses log those messages, or carry them between processes.
    """

    holds_roots = True  # whether this part's roots are the islands' own

    def up(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        """A pass from the leaves, in which each node adds to its parent's values."""
        run()

    def down(self, name: str, values: Floats, run: Callable[[], None]) -> None:
        """A pass from the roots, in which each node reads its parent's values."""
        run()

    def total(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        """Sums and maxima over all parts."""
        return sums, maxima
