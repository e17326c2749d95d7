"""The grid's limits as linear constraints on setpoints, for other people's solvers."""
