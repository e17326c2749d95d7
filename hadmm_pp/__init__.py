"""Schedule batteries in pandapower grids by hierarchical ADMM, validated by AC power flow.

Consumption is positive. Units are pandapower's (MW, MWh, pu), and prices are in EUR/MWh.
"""

import lazy_loader

# The names in `__init__.pyi` load on first use: pandapower takes seconds, and `--help` must not.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("paper")  # or else `import *` would load it
