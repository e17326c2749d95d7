"""Voltage, loading, power and charge over time, before and after scheduling."""

from typing import TYPE_CHECKING

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from hadmm_pp.study.result import Result


def overview(result: "Result", figure: Figure) -> Figure:
    voltage, loading, power, charge = figure.subplots(4, sharex=True)
    time = result.setpoints.index
    for name, state, colour in (("before", result.before, "0.55"), ("after", result.after, "C0")):
        voltage.plot(time, state.vm_pu.max(axis=1), color=colour, label=name)
        voltage.plot(time, state.vm_pu.min(axis=1), color=colour)
        loading.plot(time, state.loading_percent.max(axis=1), color=colour)
        power.plot(time, state.p_mw.sum(axis=1), color=colour)
    charge.plot(time, result.soc_percent.iloc[:, :50], color="C0", alpha=0.5, linewidth=0.8)
    labels = ("voltage, pu", "highest loading, %", "consumption, MW", "state of charge, %")
    for ax, label in zip((voltage, loading, power, charge), labels, strict=True):
        ax.set_ylabel(label)
    voltage.legend()
    locator = AutoDateLocator(tz=time.tz)
    charge.xaxis.set(
        major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=time.tz)
    )
    return figure
