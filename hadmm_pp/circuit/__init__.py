"""Any grid as arrays: its power flow, and its linear model.

A node has `conductors`: one in a balanced grid, and three by phase. Branches and shunts are blocks
of admittances between those, loads and devices act at ports, and each limit is the magnitude of a
form of the voltages. Voltages are in pu, and currents in MVA/pu, so that `S = V conj(I)`.
"""
