"""What `schedule` returns."""

import os
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from hadmm_pp.cases.sizing.search import UNASKED
from hadmm_pp.io.folders import held
from hadmm_pp.io.outputs import SCHEDULE
from hadmm_pp.io.tabular.tables import write_csv
from hadmm_pp.report.overview import overview
from hadmm_pp.report.pages.rendering import notebook_card, write_page
from hadmm_pp.report.pages.schedule.page import schedule_page
from hadmm_pp.report.pages.schedule.summary import schedule_top
from hadmm_pp.results.record import Record
from hadmm_pp.results.saving import REPORT, write_result


@dataclass(frozen=True, repr=False, eq=False)
class Result(Record):
    __doc__ = Record.__doc__

    def plot(self) -> Figure:
        """The grid, and voltage, loading, power and charge over time. `report.plots` has more."""
        return overview(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the setpoints, `report.html` and all that `load_result` needs, or nothing.

        Advice on further storage is added afterwards, so that it cannot cost the schedule.
        """
        with held(folder, SCHEDULE) as target:
            with target.staged() as new:
                write_result(self, new, lambda: write_page(schedule_page(self), new / REPORT))
            self._size_storage_within_budget()
            if self.suggests_storage:
                with target.staged(amending=True) as new:
                    write_csv(self.extra_storage, new / "extra_storage.csv", index=False)
                    write_page(schedule_page(self, self.extra_storage), new / REPORT)

    def _write_as_day(self, folder: Path) -> None:
        """Write the files of one day of a period, whose page takes its scripts from the period."""
        self._size_storage_within_budget()
        storage = self.extra_storage if self.suggests_storage else None
        write_result(self, folder, as_day=True)
        write_page(schedule_page(self, storage, in_period=True), folder / REPORT)
        if storage is not None:
            write_csv(storage, folder / "extra_storage.csv", index=False)

    @property
    def suggests_storage(self) -> bool:
        """Whether an infeasible schedule's `extra_storage` has been worked out, as `save` tries."""
        return self.status == "infeasible" and "extra_storage" in vars(self)

    def _size_storage_within_budget(self) -> None:
        if (
            self.status == "infeasible"
            and self.prices
            and self.recent_days is None
            and not self.suggests_storage
        ):
            table = self._sized_storage(UNASKED)
            if table is not None:
                vars(self)["extra_storage"] = table  # where `cached_property` looks for it

    def _repr_html_(self) -> str:
        return notebook_card(schedule_top(self))
