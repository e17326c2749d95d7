"""The public calls: scheduling, simulation and the studies built on them."""
