"""How accurately each round of the AC loop is solved.

A linear model is not worth solving much more exactly than it matches the grid, as in an inexact
Newton method (Eisenstat and Walker 1996, "Choosing the forcing terms in an inexact Newton method").

ADMM settles the cost long before it ends the last small violations, and a new model brings those
back. So the first rounds are *rough*: they settle the cost alone, until the model's error is worth
less than the allowed gap. The rounds after them also keep every limit.
"""

from dataclasses import dataclass, replace

from hadmm_pp.model import tuning
from hadmm_pp.model.problem import Stop


@dataclass(frozen=True)
class Accuracy:
    """`ease` multiplies the gap and the violation of the `final` stop.

    `errors` are those of the rough rounds so far, as multiples of the allowed gap.
    """

    final: Stop
    ease: float
    rough: bool = False
    errors: tuple[float, ...] = ()

    @classmethod
    def at_start(cls, final: Stop, violation: float) -> "Accuracy":
        """The more the first round must mend, the further off its model will be."""
        ease = tuning.FIRST_INEXACTNESS * violation / final.violation
        return cls(final, ease, rough=ease > 1)

    @property
    def stop(self) -> Stop:
        final, ease = self.final, min(max(self.ease, 1), tuning.LOOSEST)
        eased = replace(final, gap=final.gap * ease, violation=final.violation * ease)
        return replace(eased, rough=self.rough)

    @property
    def settled(self) -> bool:
        """Whether the last rough round's model was as good as the allowed gap."""
        return bool(self.errors) and self.errors[-1] <= 1

    def after_rough(self, error: float) -> "Accuracy":
        """Rough rounds have no trust region, so they also end when their error stops falling."""
        falling = len(self.errors) < 2 or error < tuning.ROUGH_PROGRESS * max(self.errors[-3:])
        rough, errors = falling and error > 1, (*self.errors, error)
        eased = max(error, min(self.ease, tuning.LOOSEST)) if rough else error
        return Accuracy(self.final, tuning.ROUGH_INEXACTNESS * eased, rough, errors)

    def after(self, error_pu: float) -> "Accuracy":
        """After a round that kept the limits of its model, which was off by this much."""
        return Accuracy(self.final, tuning.INEXACTNESS * error_pu / self.final.violation)
