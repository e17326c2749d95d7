"""Importing the library as quickly as a process that is the command's own allows."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from hadmm_pp.cli.progress import bar
from hadmm_pp.model.allocator import reuse_memory

# A third of `import pandapower` goes to what no command uses: its own plots, another power flow,
# and state estimation. It does without the first two if their packages are missing.
_OPTIONAL = ("matplotlib", "plotly", "power_grid_model")
_UNUSED = ("pandapower.estimation",)


@contextmanager
def _left_out() -> Iterator[None]:
    """Those seem to be missing or empty for a while. Afterwards they can be imported as ever."""
    stand_ins = dict.fromkeys(_OPTIONAL) | {name: ModuleType(name) for name in _UNUSED}
    names = stand_ins.keys() - sys.modules.keys()
    sys.modules.update({name: stand_ins[name] for name in names})  # type: ignore[misc]
    try:
        yield
    finally:
        for name in names:
            sys.modules.pop(name, None)


def import_library() -> None:
    """The garbage collector is off meanwhile, and is kept away from the modules' objects for good.

    They are many and stay to the end, so every full collection would walk through them in vain.
    """
    if "pandapower" in sys.modules:
        return
    reuse_memory()
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # so what it frees is reused too
    gc.disable()
    try:
        with bar("starting"):
            with _left_out():
                import_module("pandapower")
            import_module("hadmm_pp.study.scheduling")
        gc.freeze()
    finally:
        gc.enable()
