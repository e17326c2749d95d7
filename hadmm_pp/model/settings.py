"""What a user may ask of a schedule, checked once. `options.py` declares the fields."""

from collections.abc import Mapping
from dataclasses import Field
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

from hadmm_pp.model.keywords import check_values, chosen, record_of
from hadmm_pp.model.options import SolverOptions


@record_of(SolverOptions)
class Settings:
    """A frozen dataclass with an attribute for each of the `SolverOptions`.

    Attributes:
        cyclic: Every store ends exactly on its end condition, so that horizons can be joined.
        cuts: After so many steps, batteries and heat stores meet their end condition too.
        open_ended: A session that the horizon cuts may get outside it all that its charger can give
            there, and gets inside as much as the grid carries.
    """

    cyclic: bool = False
    cuts: tuple[int, ...] = ()
    open_ended: bool = False

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

        def __init__(
            self,
            *,
            cyclic: bool = False,
            open_ended: bool = False,
            **options: Unpack[SolverOptions],
        ) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        check_values(SolverOptions, vars(self))

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """The settings among some options."""
        return cls(cyclic=options.get("cyclic", False), **chosen(SolverOptions, options))
