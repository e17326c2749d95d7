"""The solvers. They see arrays only and know nothing of pandapower."""
