"""A plant as differential equations, whatever they were read from."""

from dataclasses import dataclass, field

from t4exp.plants.equations.terms import Term, symbol

# No name in a model can begin with a sign, so these and the states never meet a parameter's.
TIME_S, INPUT = symbol("#time_s"), symbol("#input")


def state_symbol(index: int) -> Term:
    return symbol(f"#state_{index}")


@dataclass(frozen=True, eq=False)
class System:
    """The terms hold TIME_S, INPUT, the states' symbols and the parameters by name."""

    parameters: dict[str, float]
    initial: list[Term]  # of the parameters alone
    rates_per_s: list[Term]
    output: Term
    named: dict[str, Term]  # what states.csv holds
    signed: list[bool]
    follows_clock: bool  # it may change abruptly at times that the solver is not told of
    notices: list[str] = field(default_factory=list)

    @property
    def states(self) -> list[Term]:
        return [state_symbol(index) for index in range(len(self.initial))]
