"""A user's grid and profiles as a case: checked, given to the engine, and confirmed."""
