"""The pandapower controller and the mosaik simulator."""
