"""How accurately each round of the AC loop is solved.

A linear model is not worth solving much more exactly than it matches the grid, as in an inexact
Newton method (Eisenstat and Walker 1996, "Choosing the forcing terms in an inexact Newton method").

ADMM settles the cost long before it ends the last small violations, and a new model brings those
back. So the first rounds are *rough*: they settle the cost alone, until the model's error is worth
less than the allowed gap. The rounds after them are solved in full.
"""

from dataclasses import dataclass, replace

from hadmm_pp.model import tuning
from hadmm_pp.model.problem import Stop


@dataclass(frozen=True)
class Accuracy:
    """While it is `rough`, `ease` multiplies the gap and the violation of the `final` stop.

    `errors` are those of the rough rounds' models so far, as multiples of the allowed gap.
    """

    final: Stop
    ease: float
    rough: bool
    errors: tuple[float, ...] = ()

    @classmethod
    def at_start(cls, final: Stop, violation: float) -> "Accuracy":
        """The more the first round must mend, the further off its model will be."""
        ease = tuning.FIRST_INEXACTNESS * violation / final.violation
        return cls(final, ease, rough=ease > 1)

    @property
    def stop(self) -> Stop:
        """The very first round keeps its eased limits, since on most grids one more then ends."""
        if not self.rough:
            return self.final
        final, ease = self.final, min(max(self.ease, 1), tuning.LOOSEST)
        eased = replace(final, gap=final.gap * ease, violation=final.violation * ease)
        return replace(eased, rough=bool(self.errors))

    def after(self, error: float) -> "Accuracy":
        """Rough rounds have no trust region, so they also end when their error stops falling."""
        falling = len(self.errors) < 2 or error < tuning.ROUGH_PROGRESS * max(self.errors[-3:])
        rough, errors = falling and error > 1, (*self.errors, error)
        eased = max(error, min(self.ease, tuning.LOOSEST)) if rough else error
        return Accuracy(self.final, tuning.INEXACTNESS * eased, rough, errors)
