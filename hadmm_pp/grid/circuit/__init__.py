"""A net as pandapower solves it: its nodes, admittances and sources."""
