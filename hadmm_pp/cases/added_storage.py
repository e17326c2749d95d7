"""A case's grid with further batteries, through which any power can be tried at some buses."""

from dataclasses import replace

import numpy as np
import pandapower as pp

from hadmm_pp.cases.case import Case
from hadmm_pp.grid.phases import ALL, WORDS
from hadmm_pp.grid.series import NetSeries
from hadmm_pp.model.arrays import Floats, Ints
from hadmm_pp.model.notes import collect


class AddedStorage:
    """`powerflow` is that of a private net, with a further storage row on each bus and phase."""

    def __init__(
        self, case: Case, buses: Ints, phase: Ints | int = ALL, connection: np.ndarray | str = "wye"
    ) -> None:
        net = pp.pandapowerNet(dict(case.net))
        net["storage"] = net.storage.copy()
        added = pp.create_storages(net, buses, 0.0, 0.0)
        net.storage.loc[added, "phase"] = [
            WORDS[code] for code in np.broadcast_to(phase, len(added))
        ]
        net.storage.loc[added, "type"] = connection
        with collect(quiet=True):  # the notes are those of the case
            self.powerflow = case.powerflow.varied(net)

    def series(self, given: NetSeries, power_mw: Floats) -> NetSeries:
        """A series of the case, in which the further rows draw `power_mw[row, step]`."""
        added: dict[str, Floats | float] = {"p_mw": power_mw, "q_mvar": 0.0}
        added |= {"scaling": 1.0, "in_service": 1.0}
        cells = {
            ("storage", name): np.concatenate(
                [given.values("storage", name), np.broadcast_to(values, power_mw.shape)]
            )
            for name, values in added.items()
            if name == "p_mw" or ("storage", name) in given.cells
        }
        return replace(given, net=self.powerflow.network.net).with_cells(cells)
