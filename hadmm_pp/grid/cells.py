"""The columns of a net's tables over time, by `(table, column)`, each as `[element, step]`."""

from hadmm_pp.model.arrays import Floats

Cells = dict[tuple[str, str], Floats]
