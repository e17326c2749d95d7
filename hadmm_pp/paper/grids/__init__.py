"""The study on benchmark grids: the rule for their cases, the runs on them, and the figures."""
