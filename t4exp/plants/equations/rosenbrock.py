"""One step of a stiff method, written out as terms for one system.

It takes a system's rates, and emits the states at the step's end and within it, and their errors.

The method is Rodas5P, of Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and
numerical benchmarks within the Julia Differential Equations package" (2023): fifth order and
L-stable, with a fourth-order error estimate and dense output. A Rosenbrock method solves linear
equations only, so a step is the same arithmetic in every lane, with no iteration and no branch.
With f the rates, J their Jacobian and h the step, stage i solves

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
    polynomial,
    select,
    substitute,
)

# The method's γ, c, d, a and C, in that order, and then the weights of its dense output.
_GAMMA = 0.21193756319429014
_NODES = (
    0.0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1.0,
    1.0,
    1.0,
)
_TIME_WEIGHTS = (
    0.21193756319429014,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0.0,
    0.0,
    0.0,
)
_LAST = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
_STAGES = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (
        24.854864614690072,
        -3.0009227002832186,
        47.4931110020768,
        5.5814197821558125,
        -0.6610691825249471,
    ),
    (
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ),
    (
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ),
)
_DENSE = (
    (
        25.948786856663858,
        -2.5579724845846235,
        10.433815404888879,
        -2.3679251022685204,
        0.524948541321073,
        1.1241088310450404,
        0.4272876194431874,
        -0.17202221070155493,
    ),
    (
        -9.91568850695171,
        -0.9689944594115154,
        3.0438037242978453,
        -24.495224566215796,
        20.176138334709044,
        15.98066361424651,
        -6.789040303419874,
        -6.710236069923372,
    ),
    (
        11.419903575922262,
        2.8879645146136994,
        72.92137995996029,
        80.12511834622643,
        -52.072871366152654,
        -59.78993625266729,
        -0.15582684282751913,
        4.883087185713722,
    ),
)
_ROUNDING = 1e-14  # of the parts of a sum that cancel
OVERFLOWING = 1e300
_ALWAYS_FINITE = ("number", "symbol", "add", "sub", "mul", "fabs")

Vector = Sequence[Term]


class Step:
    """The eight stages of one step from the present state and time."""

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
                self._mix(couplings_per_s, i) + time_weight * step_s * by_time[i] + rate
                for i, rate in enumerate(self.moved(rates, node, point))
            ]
            self._stages.append(factors.solve(known))

        # The last stage's point is the fourth-order result, and that stage completes the fifth.
        self.error_estimate = self._stages[-1]
        self.lower_order_ends = point
        self.ends = [lower + last for lower, last in zip(point, self._stages[-1], strict=True)]
        self.pivots = [pivot * (_GAMMA * step_s) for pivot in factors.pivots]  # 1 for a short step
        self.decays = [(pivot - 1.0) * (1 / _GAMMA) for pivot in self.pivots]  # in e-folds
        self.rounding_noise = [
            noise_per_s * abs(1.0 / pivot)
            for noise_per_s, pivot in zip(rounding_noise(rates), factors.pivots, strict=True)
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
            bend = polynomial([self._mix(weights, i) for weights in _DENSE], share)
            state.append((1 - share) * start + share * (end + (1 - share) * bend))
        return self.moved([term], share, state)[0]

    def quartic(self, index: int) -> list[Term]:
        """One state's dense output, as the coefficients of the powers of the step's share."""
        start = self._states[index]
        first, second, third = (self._mix(weights, index) for weights in _DENSE)
        return [start, self.ends[index] - start + first, second - first, third - second, -third]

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
