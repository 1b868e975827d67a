"""One step of a stiff method, written out as terms for one system.

It takes a system's rates, and emits the states at the step's end and within it, and their errors.

The method is RODAS4, of Hairer and Wanner, "Solving Ordinary Differential Equations II" (1996),
Section IV.7: fourth order and L-stable, with a third-order error estimate and dense output. A
Rosenbrock method solves linear equations only, so a step is the same arithmetic in every lane, with
no iteration and no branch. With f the rates, J their Jacobian and h the step, stage i solves

    (I/(γ·h) - J)·k_i = f(t + c_i·h, y + Σ a_ij·k_j) + Σ C_ij·k_j/h + d_i·h·∂f/∂t
"""

from collections.abc import Sequence

from t4exp.plants.equations.sparse_lu import SparseLu
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import (
    ZERO,
    Operand,
    Term,
    derivatives,
    in_order,
    is_below,
    select,
    substitute,
)

# The method's γ, c, d, a and C, in that order, and then the weights of its dense output.
_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.03620000000000023, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STAGES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)
_ROUNDING = 1e-14  # of the parts of a sum that cancel
OVERFLOWING = 1e300
_ALWAYS_FINITE = ("number", "symbol", "add", "sub", "mul", "fabs")

Vector = Sequence[Term]


class Step:
    """The six stages of one step from the present state and time."""

    def __init__(self, states: Vector, rates: Vector, step_s: Term) -> None:
        self._states = states
        self._step_s = step_s
        self._stages: list[Vector] = []

        jacobian = []
        by_time = []
        for row in derivatives(rates, [*states, TIME_S]):
            row = {column: finite(derivative) for column, derivative in row.items()}
            by_time.append(row.pop(len(states), ZERO))
            jacobian.append(row)
        per_s = 1.0 / step_s
        factors = SparseLu(jacobian, per_s * (1 / _GAMMA))

        tableau = zip(_NODES, _STAGES, _COUPLINGS, _TIME_WEIGHTS, strict=True)
        for node, weights, couplings, time_weight in tableau:
            point = [self._mix(weights, i, onto=state) for i, state in enumerate(states)]
            couplings_per_s = [coupling * per_s for coupling in couplings]
            known = [
                self._mix(couplings_per_s, i, onto=rate) + time_weight * step_s * by_time[i]
                for i, rate in enumerate(self.moved(rates, node, point))
            ]
            self._stages.append(factors.solve(known))

        # The last stage's point is the third-order result, and that stage completes the fourth.
        self.error_estimate = self._stages[-1]
        self.ends = [third + last for third, last in zip(point, self._stages[-1], strict=True)]
        self.pivots = [pivot * (_GAMMA * step_s) for pivot in factors.pivots]  # 1 for a short step
        self.rounding_noise = [
            noise_per_s * abs(factors.inverse_pivot(i))
            for i, noise_per_s in enumerate(rounding_noise(rates))
        ]

    def moved(self, terms: Vector, share: float, state: Vector) -> list[Term]:
        """The terms at this share of the step, in this state."""
        replacements = dict(zip(self._states, state, strict=True))
        replacements[TIME_S] = TIME_S + share * self._step_s
        return substitute(terms, replacements)

    def value_at(self, term: Term, share: float) -> Term:
        """A term at this share of the step, by the method's dense output."""
        state = []
        for i, (start, end) in enumerate(zip(self._states, self.ends, strict=True)):
            bend = self._mix(_DENSE[0], i) + share * self._mix(_DENSE[1], i)
            state.append((1 - share) * start + share * (end + (1 - share) * bend))
        return self.moved([term], share, state)[0]

    def cubic(self, index: int) -> list[Term]:
        """One state's dense output, as the coefficients of the powers of the step's share."""
        start = self._states[index]
        first, second = (self._mix(weights, index) for weights in _DENSE)
        return [start, self.ends[index] - start + first, second - first, -second]

    def _mix(self, weights: Sequence[Operand], index: int, onto: Term = ZERO) -> Term:
        """A weighted sum of the stages so far, for one state."""
        pairs = zip(weights, self._stages, strict=False)
        return sum((stage[index] * weight for weight, stage in pairs), onto)


def rounding_noise(roots: Vector) -> list[Term]:
    """Return what rounding leaves of sums whose parts cancel. No step can be more exact."""
    uncancelled: dict[Term, Term] = {}  # each term's size, if all its parts had the same sign
    for term in in_order(roots):
        parts = [uncancelled[argument] for argument in term.arguments]
        if term.operation in ("add", "sub"):
            uncancelled[term] = parts[0] + parts[1]
        elif parts == [abs(argument) for argument in term.arguments] and term.operation != "log":
            uncancelled[term] = abs(term)
        elif term.operation == "mul":
            uncancelled[term] = parts[0] * parts[1]
        elif term.operation == "div" and parts[0] is not abs(term.arguments[0]):
            uncancelled[term] = parts[0] / abs(term.arguments[1])
        elif term.operation == "select":
            uncancelled[term] = select(term.arguments[0], *parts[1:])
        else:
            uncancelled[term] = abs(term) + float(term.operation == "log")
    return [_ROUNDING * finite(uncancelled[root]) for root in roots]


def finite(derivative: Term) -> Term:
    """Return 0 where a root is infinitely steep. The method does well enough with that."""
    if all(term.operation in _ALWAYS_FINITE for term in in_order([derivative])):
        return derivative
    return select(is_below(abs(derivative), OVERFLOWING), derivative, 0.0)
