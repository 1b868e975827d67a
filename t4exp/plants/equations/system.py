"""A plant as differential equations, whatever they were read from.

Readers emit a System and the solver takes one, so that neither knows of the other.
"""

from dataclasses import dataclass, field

from t4exp.plants.equations.terms import Term, symbol

# No name in a model can begin with a sign, so these and the states never meet a parameter's.
TIME_S = symbol("#time_s")
INPUT = symbol("#input")


def state_symbol(index: int) -> Term:
    """Return the symbol of the state in this column."""
    return symbol(f"#state_{index}")


@dataclass(frozen=True, eq=False)
class System:
    """The terms hold TIME_S, INPUT, the states' symbols and the parameters by name."""

    parameters: dict[str, float]  # the nominal values
    initial: list[Term]  # for each state, of the parameters alone
    rates_per_s: list[Term]  # for each state
    output: Term
    named: dict[str, Term]  # what states.csv holds
    signed: list[bool]  # for each state, whether it may be negative
    follows_clock: bool  # it may change abruptly at times that the solver is not told of
    notices: list[str] = field(default_factory=list)

    @property
    def states(self) -> list[Term]:
        """The symbol of each state."""
        return [state_symbol(index) for index in range(len(self.initial))]
