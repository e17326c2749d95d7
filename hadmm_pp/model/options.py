"""Every option, declared once for Python, the command and study files.

A line in one of the first classes adds an option. It becomes a typed keyword of each call that
takes the group, an entry in that call's docstring, a flag, and a key of study files. One in
`SolverOptions` also needs a field in `Settings`. A group's docstring is its title in `--help`.
"""

import math
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from hadmm_pp.model.keywords import Option

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("sweep", "sharing", "central")
CONFIDENCE = 0.95
DRAWS, STAGES = 100, 10
_FROM_ZERO, _ANY = (0, math.inf), (-1e9, 1e9)
_ByFile = str | list[str] | dict[str, str] | None
_FOR_ONE = "FILE=VALUE is for one file."


class Files(TypedDict, total=False):
    """Further inputs"""

    profiles: Annotated[
        Path,
        Option(
            "Profiles and prices, as CSV, Excel or Parquet. Repeat it to join files. Default: the "
            "net's ConstControl data, SimBench's, or synthetic.",
            repeatable=True,
        ),
    ]
    taps: Annotated[str, Option("SimBench's tap positions: ignore (default) or apply.")]
    ev: Annotated[Path, Option("A table of charging sessions.", repeatable=True)]
    heat_pumps: Annotated[
        Path, Option("A table of heat pumps with their thermal stores.", repeatable=True)
    ]


class SetpointFile(TypedDict, total=False):
    """Further inputs"""

    setpoints: Annotated[
        Path,
        Option("A schedule, in the format of profiles. Repeat it to join files.", repeatable=True),
    ]


class Caps(TypedDict, total=False):
    """Further inputs"""

    caps: Annotated[
        bool,
        Option(
            "Take a generator's setpoint as a cap, as in a plan from history. Otherwise one above "
            "the available power is a breach.",
            False,
        ),
    ]


class Period(TypedDict, total=False):
    """Further inputs"""

    day: Annotated[
        str | date | None,
        Option(
            "The date to take from the profiles, FROM..TO, or all. A command also takes worst, the "
            "day that violates a limit by most, and worst-voltage."
        ),
    ]
    missing_generation: Annotated[
        str | None,
        Option(
            "The power of a generator that has no column in the profiles: that in the net, or "
            "none. Default: it is refused, unless its type names a steady source.",
            choices=("constant", "zero"),
        ),
    ]


class Confidence(TypedDict, total=False):
    """Planning a day from the days before it"""

    confidence: Annotated[
        float | None,
        Option(
            "The share of days on which all limits are to hold together. Default with a history: "
            f"{CONFIDENCE}.",
            within=(0.5, 0.9999),
        ),
    ]


class History(Confidence, total=False):
    """Planning a day from the days before it"""

    history: Annotated[
        object,
        Option(
            "Past profiles, of which no row from the day on is read. The profiles are then what "
            "is known of the day, such as its prices or a forecast. Default with a confidence: the "
            "net's own profiles.",
            kind=Path,
            repeatable=True,
        ),
    ]


class Prices(TypedDict, total=False):
    """Prices"""

    prices: Annotated[
        object,
        Option(
            "A separate table of prices, such as a market's export. Its only price column is a "
            "spot price for buying and selling.",
            kind=Path,
            repeatable=True,
        ),
    ]
    price_column: Annotated[
        str | None, Option("The price to take from several, by any unique part of its header.")
    ]
    price_day: Annotated[
        str | date | None, Option("Lay the prices from this date on onto the profiles' days.")
    ]
    buy_surcharge: Annotated[
        float, Option("Added to the price for buying, per MWh: fees and taxes.", 0.0, _ANY)
    ]
    sell_surcharge: Annotated[
        float, Option("Added to the price for selling, per MWh. A fee is negative.", 0.0, _ANY)
    ]


class Spelling(TypedDict, total=False):
    """Reading any table that is ambiguous"""

    timezone: Annotated[
        str | None,
        Option("The zone of local times, such as Europe/Berlin. Other times are converted to it."),
    ]
    day_first: Annotated[
        bool | None, Option("Whether 01/02/2024 is 1 February.", opposite="--month-first")
    ]
    decimal: Annotated[str | None, Option("The decimal mark, which says what 1.234 means: . or ,")]
    encoding: Annotated[
        _ByFile, Option(f"The code page of text files, such as cp1250. {_FOR_ONE}", repeatable=True)
    ]
    sheet: Annotated[
        str | list[str] | None,
        Option("The sheets to read of a workbook. Default: each visible table.", repeatable=True),
    ]


class Reading(Spelling, total=False):
    """Reading tables that are ambiguous"""

    step_minutes: Annotated[
        float | None, Option("The length of a step, for one row or for numbered rows.")
    ]
    times_mark: Annotated[
        _ByFile,
        Option(
            f"Whether a row's time is the start or the end of its step. {_FOR_ONE}", repeatable=True
        ),
    ]
    unit: Annotated[
        _ByFile,
        Option(
            "The unit of columns that state none: kW or kWh for elements, ct/kWh for prices. "
            + _FOR_ONE,
            repeatable=True,
        ),
    ]
    layout: Annotated[
        _ByFile,
        Option(
            "What a row holds: the values of its step (steps), the readings of a running counter "
            f"(counter), or values that last until the next row (changes). {_FOR_ONE}",
            repeatable=True,
        ),
    ]
    map: Annotated[
        object,
        Option(
            "SOURCE=TARGET, or a file with these two columns. It puts the series that has SOURCE "
            "in its name, or * for the only one, on an element such as load.3, on a column such "
            "as price.buy, on all of load.*, or on none. For a charging log, it puts a header on "
            "a column such as ev.arrival, or a station on a bus such as bus.7 or a power such as "
            "11 kW.",
            kind=str,
            repeatable=True,
        ),
    ]


class GridLimits(TypedDict, total=False):
    """Limits, in place of the net's own"""

    min_vm_pu: Annotated[float | None, Option("The lowest voltage at any bus, in pu.")]
    max_vm_pu: Annotated[float | None, Option("The highest voltage at any bus, in pu.")]
    max_loading_percent: Annotated[
        float | None, Option("The highest loading of any line or transformer, in percent.")
    ]
    max_unbalance_percent: Annotated[
        float | None,
        Option(
            "The highest voltage unbalance V2/V1 at any bus, in percent. It needs three phases.",
            within=(0.001, 100),
        ),
    ]
    max_import_kw: Annotated[
        float | None, Option("The highest import of each meter, in kW.", within=_FROM_ZERO)
    ]
    max_export_kw: Annotated[
        float | None, Option("The highest export of each meter, in kW.", within=_FROM_ZERO)
    ]
    ext_grid_limits: Annotated[
        bool | None,
        Option(
            "Whether min_p_mw, max_p_mw, min_q_mvar and max_q_mvar of each ext_grid are limits. "
            "Default: yes, unless the profiles are made up.",
            opposite="--no-ext-grid-limits",
        ),
    ]


class GridModel(TypedDict, total=False):
    """The model of the grid"""

    phases: Annotated[
        int | None,
        Option(
            "Solve a balanced grid, or each phase. Unless given, a net with unbalanced elements "
            "is solved by phase.",
            choices=(1, 3),
        ),
    ]
    run_control: Annotated[
        bool,
        Option(
            "Whether the grid's own controls act. One that cannot be run is refused. Without them, "
            "taps and setpoints stay as the grid has them.",
            True,
            opposite="--no-run-control",
        ),
    ]


class Synthetic(TypedDict, total=False):
    """Synthetic data, for a grid without profiles or batteries"""

    pv_kw: Annotated[
        float | None,
        Option(
            "The peak power of synthetic PV at each bus with load, or of each adopter's, in kW.",
            within=_FROM_ZERO,
        ),
    ]
    battery_kw: Annotated[
        float | None,
        Option(
            "Add a battery of this power at each bus with load, or for each adopter, in kW.",
            within=_FROM_ZERO,
        ),
    ]
    battery_kwh: Annotated[
        float | None, Option("The capacity of each synthetic battery, in kWh.", within=_FROM_ZERO)
    ]
    seed: Annotated[int, Option("Seeds all that is random.", 0)]


def _share(of: str) -> Option:
    return Option(
        f"The share of customers who get {of}, from 0 to 1. Several shares give a stage each.",
        kind=float,
        repeatable=True,
    )


class Adopting(TypedDict, total=False):
    """Adoption"""

    pv_share: Annotated[float | Sequence[float] | None, _share("PV, by default of 7 kW")]
    ev_share: Annotated[float | Sequence[float] | None, _share("an electric vehicle")]
    heat_pump_share: Annotated[float | Sequence[float] | None, _share("a heat pump")]
    battery_share: Annotated[
        float | Sequence[float] | None, _share("a battery, by default of 5 kW")
    ]
    stages: Annotated[
        int | None,
        Option(f"In how many equal steps single shares are reached. Default: {STAGES}."),
    ]
    draws: Annotated[int, Option("The number of random placements.", DRAWS)]
    ev_kw: Annotated[
        float | None,
        Option("A charger's power, in kW. Default: 11, or 7.4 on one phase.", within=_FROM_ZERO),
    ]
    heat_kw: Annotated[
        float | None,
        Option("A home's demand for heat at -10 °C, in kW. Default: 8.", within=_FROM_ZERO),
    ]
    outdoor_c: Annotated[
        float | None,
        Option(
            "Each day's mean outdoor temperature, in °C. Default: a cold day for its season in "
            "central Europe.",
            within=(-40, 40),
        ),
    ]
    coordination: Annotated[
        bool,
        Option(
            "Whether to schedule the devices wherever a limit is violated.",
            True,
            opposite="--no-coordination",
        ),
    ]


class Costs(TypedDict, total=False):
    """Objective and flexibility"""

    currency: Annotated[
        str | None,
        Option("The currency of all amounts that name none. Default: that of the prices, or EUR."),
    ]
    peak_weight: Annotated[
        float,
        Option(
            "The cost of the squared power under each external grid, or of its squared distance "
            "from a target.p_mw profile, as a cost per MW² h.",
            0.0,
            _FROM_ZERO,
        ),
    ]
    loss_price: Annotated[
        float, Option("The cost of the AC losses of all branches, per MWh.", 0.0, _FROM_ZERO)
    ]
    wear: Annotated[
        float | None,
        Option(
            "The cost of each MWh that a battery or vehicle gives, in place of the net's.",
            within=_FROM_ZERO,
        ),
    ]
    demand_charge: Annotated[
        float | None,
        Option(
            "The charge on each meter's highest import, per MW, in place of the net's.",
            within=_FROM_ZERO,
        ),
    ]
    least_violating: Annotated[
        bool,
        Option("Where limits cannot be kept, put violations before any amount of money.", False),
    ]


class Flexibility(TypedDict, total=False):
    """Objective and flexibility"""

    curtail: Annotated[
        bool, Option("Let sgen elements be curtailed, at the cost of their lost revenue.", False)
    ]
    curtail_penalty: Annotated[
        float,
        Option("A further cost of curtailment, per MWh.", 0.0, _FROM_ZERO, needs=("curtail", True)),
    ]
    fair_curtailment: Annotated[
        bool,
        Option(
            "Curtail all generators by the same share at each step, and say what that costs.",
            False,
            needs=("curtail", True),
        ),
    ]
    reactive: Annotated[
        bool, Option("Let batteries and sgen elements give reactive power within sn_mva.", False)
    ]


class TapControl(TypedDict, total=False):
    """Tap changers"""

    control_taps: Annotated[
        bool,
        Option(
            "Choose tap positions too, of the transformers marked oltc, or else of those above LV.",
            False,
        ),
    ]
    tap_cost: Annotated[
        float | None,
        Option(
            "The cost of moving a tap by one step. Default: 0.02 % of a day's turnover.",
            within=_FROM_ZERO,
            needs=("control_taps", True),
        ),
    ]


class DeviceLimits(TypedDict, total=False):
    """Devices"""

    end_soc_percent: Annotated[
        float | None,
        Option(
            "The least charge at the end, in percent. Default: the charge at the start.",
            within=(0, 100),
        ),
    ]
    min_power_factor: Annotated[
        float | None,
        Option(
            "Bound an inverter's reactive power by its active power.",
            within=(0.01, 1),
            needs=("reactive", True),
        ),
    ]


class EnvelopeRule(TypedDict, total=False):
    """Envelopes"""

    rule: Annotated[
        str,
        Option(
            "How the grid's capacity is shared: one limit for all, proportional fairness, or the "
            "largest total.",
            "proportional",
            choices=("equal", "proportional", "total"),
        ),
    ]
    headroom: Annotated[
        bool | None,
        Option(
            "Give every customer limits as wide as the grid and its connection allow, and not only "
            "as wide as its known devices could use. Default: only with history.",
            opposite="--no-headroom",
        ),
    ]


class Rules(TypedDict, total=False):
    """Operators' rules to compare"""

    export_cap_percent: Annotated[
        float,
        Option("The feed-in cap, in percent of a customer's installed generation.", 70.0, (0, 100)),
    ]
    dim_kw: Annotated[
        float, Option("The power that a dimmed device keeps, in kW.", 4.2, _FROM_ZERO)
    ]
    dim_heat_pump_percent: Annotated[
        float,
        Option("The least share of its power that a heat pump above 11 kW keeps.", 40.0, (0, 100)),
    ]
    dim_control: Annotated[
        str,
        Option(
            "Dim each device, or what a meter's devices draw from the grid together, as an energy "
            "management system does.",
            "direct",
            choices=("direct", "ems"),
        ),
    ]
    dim_times: Annotated[
        str | None,
        Option(
            "Dim at these times of each day, such as 17:00-19:00. Default: wherever and whenever a "
            "limit would be violated."
        ),
    ]


class Planning(TypedDict, total=False):
    """Planning"""

    costs: Annotated[
        object,
        Option(
            "The costs of equipment, lifetimes and interest, as a TOML file or in Python a dict. "
            "Default: indicative ones.",
            kind=Path,
        ),
    ]


class Solving(TypedDict, total=False):
    """Solving"""

    method: Annotated[str, Option("The solution method.", "sweep", choices=METHODS)]
    gap: Annotated[
        float,
        Option(
            "The optimality gap to stop at, as a share of the turnover with idle batteries.",
            1e-4,
            (1e-10, 1),
        ),
    ]
    time_limit_s: Annotated[
        float | None,
        Option(
            "The seconds after which the best schedule so far is returned as not_converged.",
            within=_FROM_ZERO,
        ),
    ]
    max_iterations: Annotated[
        int, Option("The same limit in iterations, over all AC rounds.", 20_000, (1, math.inf))
    ]
    solver: Annotated[
        str | None,
        Option("The cvxpy solver for central. Default: CLARABEL.", needs=("method", "central")),
    ]
    own_subtree: Annotated[
        bool,
        Option(
            "Make sharing ignore the influence between subtrees, as the paper does.",
            False,
            needs=("method", "sharing"),
        ),
    ]
    trace: Annotated[
        bool,
        Option(
            "Keep every iteration in the history, with its residuals, bound and rho. It takes "
            "longer, and gives the same schedule.",
            False,
        ),
    ]


class Cluster(TypedDict, total=False):
    """Dask"""

    workers: Annotated[
        int | None, Option("Share the work among this many processes on this machine.")
    ]
    scheduler: Annotated[
        "str | Client | None",
        Option("Join the Dask cluster at this address or, in Python, of this Client.", kind=str),
    ]


class Forecast(TypedDict, total=False):
    """Forecast"""

    forecast: Annotated[
        object,
        Option(
            "perfect, persistence (the day before, also from before the chosen days), or a table "
            "like the profiles.",
            "perfect",
            kind=str,
        ),
    ]
    pv_error: Annotated[
        float,
        Option("The standard deviation of a relative error added to generators' forecasts.", 0.0),
    ]
    load_error: Annotated[float, Option("The same for each load's forecast.", 0.0)]


class Loop(TypedDict, total=False):
    """The loop"""

    horizon: Annotated[
        float,
        Option("The hours that a plan looks ahead, up to the end of the data.", 24.0, _FROM_ZERO),
    ]
    replan: Annotated[
        float | None,
        Option("The hours between two plans. Default: a step, or in an open loop the horizon."),
    ]
    open_loop: Annotated[
        bool, Option("Follow plans made on the forecast alone, and correct nothing.", False)
    ]
    margin_pu: Annotated[
        float, Option("Plan this far inside the voltage limits, in pu.", 0.0, (0, 0.1))
    ]
    margin_percent: Annotated[
        float, Option("Plan this many percentage points below the loading limits.", 0.0, (0, 99))
    ]
    correlation_hours: Annotated[
        float,
        Option(
            "The hours in which a forecast's error fades to 1/e, both in the added error and in "
            "the planner's expectation.",
            3.0,
            _FROM_ZERO,
        ),
    ]


# In the order of `--help`.
GROUPS = (
    *(
        Files,
        SetpointFile,
        Caps,
        Period,
        History,
        Prices,
        Reading,
        Forecast,
        Loop,
        GridLimits,
        GridModel,
        Adopting,
        Synthetic,
    ),
    *(
        Costs,
        Flexibility,
        TapControl,
        DeviceLimits,
        EnvelopeRule,
        Rules,
        Planning,
        Solving,
        Cluster,
    ),
)


class ScenarioOptions(Period, Prices, Reading, Synthetic):
    """What completes a grid to a case."""


class SolverOptions(GridLimits, GridModel, Costs, Flexibility, TapControl, DeviceLimits, Solving):
    """The fields of `Settings`."""


class CaseOptions(ScenarioOptions, SolverOptions):
    """The options of every call that schedules."""


class ScheduleOptions(CaseOptions, Cluster):
    """The options of `schedule_days`."""


class RunOptions(ScheduleOptions, History):
    """The options of `schedule`."""


class BacktestOptions(ScheduleOptions, Confidence, Loop, EnvelopeRule):
    """The options of `backtest`."""


class PlanOptions(ScheduleOptions, Planning):
    """The options of `plan`."""


class ControlOptions(Loop, CaseOptions):
    """The options of the controller, the mosaik simulator and `monte_carlo`."""


class SimulationOptions(Forecast, ControlOptions):
    """The options of `simulate`."""


class ScanOptions(Period, Reading, GridLimits, GridModel, Synthetic):
    """The options of `violations`."""


class AdoptionOptions(
    Adopting, ScanOptions, Prices, Flexibility, TapControl, DeviceLimits, Solving, Cluster
):
    """The options of `adoption`."""


class EnvelopeOptions(ScanOptions, EnvelopeRule, History):
    """The options of `envelopes`."""


class ValidationOptions(ScanOptions, DeviceLimits, Caps):
    """The options of `validate`."""
