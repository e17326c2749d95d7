"""What a pandapower net states: its meters, devices, costs and hierarchy, and its circuit."""
