"""What `schedule` returns."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hadmm_pp.io.folders import held
from hadmm_pp.io.outputs import SCHEDULE
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.results.record import Record
from hadmm_pp.results.saving import REPORT, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result(Record):
    __doc__ = Record.__doc__

    def plot(self) -> "Figure":
        """The grid, and voltage, loading, power and charge over time. `report.plots` has more."""
        from hadmm_pp.report.overview import overview

        return overview(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the setpoints, `report.html` and all that `load_result` needs, or nothing.

        Advice on further storage is added afterwards, so that it cannot cost the schedule.
        """
        from hadmm_pp.report.pages.rendering import write_page
        from hadmm_pp.report.pages.schedule.page import schedule_page

        with held(folder, SCHEDULE) as target:
            with target.staged() as new:
                write_result(self, new, lambda: write_page(schedule_page(self), new / REPORT))
            if self.suggests_storage:
                with target.staged(amending=True) as new:
                    write_csv(self.extra_storage, new / "extra_storage.csv", index=False)
                    write_page(schedule_page(self, self.extra_storage), new / REPORT)

    def _repr_html_(self) -> str:
        from hadmm_pp.report.pages.rendering import notebook_card
        from hadmm_pp.report.pages.schedule.summary import schedule_top

        return notebook_card(schedule_top(self))
