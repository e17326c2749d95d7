"""One instance of OpenDSS, and the few things that are asked of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from hadmm_pp.model.arrays import Complexes
from hadmm_pp.model.errors import InputError

SOLVER = "set maxiterations=300 maxcontroliter=100"
_STARTING = Lock()


def _library() -> Any:
    try:
        import opendssdirect
    except ImportError:
        raise InputError("an OpenDSS feeder needs: pip install OpenDSSDirect.py") from None
    return opendssdirect


def new_engine() -> Any:
    library = _library()
    with _STARTING:
        # Otherwise a new engine moves the process to the folder in which OpenDSS was imported.
        changes_folder = library.Basic.AllowChangeDir()
        library.Basic.AllowChangeDir(False)
        try:
            return library.NewContext()
        finally:
            library.Basic.AllowChangeDir(changes_folder)


@contextmanager
def failing_as(kind: type[Exception], what: str = "") -> Iterator[None]:
    """Raise OpenDSS's errors as this kind, on one line that begins with `what`."""
    failure = _library().DSSException
    try:
        yield
    except failure as error:
        raise kind(what + " ".join(str(error).split())[:400]) from None


def built(commands: str) -> Any:
    """An engine that has run some checked commands."""
    dss = new_engine()
    with failing_as(InputError, "OpenDSS cannot build the feeder: "):
        dss(f"{commands}\nmakebuslist\n{SOLVER}")
    return dss


def renew_admittances(dss: Any) -> None:
    """Give the customers the admittances of their present power, which only an edit does."""
    dss("batchedit load..* class=1\nbatchedit generator..* class=1")
    dss.YMatrix.SolutionInitialized(False)


def solves(dss: Any, solve: Callable[[], object]) -> bool:
    """Whether a power flow converges.

    A second attempt starts afresh, and takes OpenDSS's own tolerance, since in a part that floats
    the voltages to earth never settle further.
    """
    for tolerance in (1e-8, 1e-4):
        dss.Solution.Convergence(tolerance)
        solve()
        if dss.Solution.Converged():
            return True
        renew_admittances(dss)
    return False


def elements(dss: Any, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one, and give its name."""
    dss.Basic.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name


def phasors(parts: Any) -> Complexes:
    """From real and imaginary parts in turns, as OpenDSS gives them."""
    return np.array(parts, float).view(complex)


def node_names(dss: Any) -> pd.Index:
    """Each `bus.node` of a solved engine, in the order of `node_volts`."""
    return pd.Index(dss.Circuit.YNodeOrder()).str.lower()


def node_volts(dss: Any) -> Complexes:
    """The voltages to earth."""
    return phasors(dss.Circuit.YNodeVArray())


def check_names(dss: Any) -> None:
    """Refuse a name that would end its quotes in a command, and so could add properties to it."""
    dss("makebuslist")
    if '"' in "".join(dss.Circuit.AllBusNames() + dss.Circuit.AllElementNames()):
        raise InputError("the name of a bus or an element has a double quote in it: rename that")


def admittance(dss: Any) -> Complexes:
    """The active element's primitive admittance matrix, in siemens."""
    flat = phasors(dss.CktElement.YPrim())
    return flat.reshape(2 * [round(len(flat) ** 0.5)]).T


def terminals(dss: Any) -> tuple[list[str], list[list[int]]]:
    """The active element's bus and nodes at each terminal. Node 0 is earth."""
    buses = [name.partition(".")[0].lower() for name in dss.CktElement.BusNames()]
    nodes = dss.CktElement.NodeOrder()
    count = len(nodes) // len(buses)
    return buses, [nodes[first : first + count] for first in range(0, len(nodes), count)]
