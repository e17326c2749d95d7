"""All that touches pandapower: topology, hierarchy, sensitivities and AC power flow."""
