"""The page of a schedule or a simulation."""
