"""One step of a stiff method, written out as terms for one system.

It takes a System, and emits the term that one attempt at a step writes into each slot of a lane's
memory. machine.py compiles those, and integrator.py calls the result.

The method is RODAS4, of Hairer and Wanner, "Solving Ordinary Differential Equations II" (1996),
Section IV.7: fourth order and L-stable, with a third-order error estimate and dense output. A
Rosenbrock method solves linear equations only, so a step is the same arithmetic in every lane, with
no iteration and no branch. With f the rates, J their Jacobian and h the step, stage i solves

    (I/(γ·h) - J)·k_i = f(t + c_i·h, y + Σ a_ij·k_j) + Σ C_ij·k_j/h + d_i·h·∂f/∂t
"""

from collections.abc import Sequence
from functools import reduce

from t4exp.plants.equations.sparse_lu import SparseLu
from t4exp.plants.equations.system import INPUT, TIME_S, System
from t4exp.plants.equations.terms import (
    JUMPS,
    ONE,
    ZERO,
    Term,
    apply,
    in_order,
    is_at_most,
    is_below,
    is_equal,
    larger,
    select,
    slopes,
    smaller,
    substitute,
    symbol,
    symbols_in,
    total,
)

# The slots of a lane's memory. After them come the states, their peaks, and the parameters.
TIME = 0  # at the step's start, in seconds
LEVEL = 1  # the input
DUTY = 2  # the share of the time for which the input is on
STEP = 3  # in seconds
SHORTEST = 4  # a step of this many seconds is taken whatever its error
TOLERANCE = 5
FLOOR = 6  # the smallest level that is resolved
OUTPUT_PEAK = 7
ERROR = 8  # over the tolerance, so that 1 is the limit
ACCEPTED = 9
OUTPUTS = 10  # four slots: the output at 0, 1/3, 2/3 and all of the step
FIRST_STATE = 14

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
_PEAK_SHARE = 1e-3  # A state is resolved down to this share of its peak.
_BLOWN_UP = 1e100
_REJECTED = 1e4  # an error that shrinks the next step as much as is allowed
_SMALLEST_PIVOT = 1e-3  # of the pivot that an empty Jacobian would give
_ROUNDING_BELOW_ZERO = 1e-9

Vector = Sequence[Term]


def slots_of(system: System) -> list[Term]:
    """Return the symbol that each slot of a lane's memory holds."""
    own = [TIME_S, INPUT, *(symbol(f"#slot_{index}") for index in range(DUTY, FIRST_STATE))]
    peaks = [symbol(f"#peak_{index}") for index in range(len(system.states))]
    return [*own, *system.states, *peaks, *map(symbol, system.parameters)]


def rates_of(system: System) -> dict[int, Term]:
    """Return the plain rates of change, to be written over the peaks."""
    first_peak = FIRST_STATE + len(system.states)
    return dict(enumerate(_guard_powers(system.rates_per_s), first_peak))


def step_of(system: System, averaged: bool) -> dict[int, Term]:
    """Return what one attempt at a step writes into each slot. The state moves if it is accepted.

    With `averaged`, the input is on for the share DUTY of the time, and off for the rest.
    """
    slots = slots_of(system)
    formulas = _guard_powers([*system.rates_per_s, system.output])
    if averaged:
        formulas = _averaged(formulas, slots[DUTY])
    *rates, output = formulas
    step = _Step(system.states, rates, slots[STEP])
    outputs = [step.value_at(output, share) for share in (0.0, 1 / 3, 2 / 3, 1.0)]

    # The error is that of the states, and that of the cubic through the four outputs.
    cubic_at_middle = (9.0 * (outputs[1] + outputs[2]) - outputs[0] - outputs[3]) * (1 / 16)
    misses = [*step.error_estimate, step.value_at(output, 0.5) - cubic_at_middle]
    starts = [*system.states, outputs[0]]
    ends = [*step.ends, outputs[3]]
    sizes = [larger(abs(start), abs(end)) for start, end in zip(starts, ends, strict=True)]
    first_peak = FIRST_STATE + len(system.states)
    peak_slots = [*range(first_peak, first_peak + len(system.states)), OUTPUT_PEAK]
    errors = [
        abs(miss) / (size + _PEAK_SHARE * slots[peak] + slots[FLOOR])
        for miss, size, peak in zip(misses, sizes, peak_slots, strict=True)
    ]
    error = reduce(larger, errors) / slots[TOLERANCE]
    error = _rejected_across_clock_switches(error, system, step)

    # The pivots are chosen once for all steps. A small one spoils the step; a shorter one cures it.
    smallest_pivot = reduce(smaller, map(abs, step.pivots), ONE)
    error = select(is_below(smallest_pivot, _SMALLEST_PIVOT), _REJECTED, error)
    is_finite = is_below(total([*map(abs, step.ends), *map(abs, outputs), *errors]), _BLOWN_UP)
    error = select(is_finite, error, _REJECTED)

    # The shortest step may cross a jump, but not a point at which the solution runs away.
    is_calm = is_below(0.5, reduce(smaller, step.pivots, ONE))
    forced = is_at_most(slots[STEP], slots[SHORTEST]) * is_calm
    accepted = larger(is_at_most(error, 1.0), forced * is_finite)

    written = {ERROR: error, ACCEPTED: accepted} | dict(enumerate(outputs, OUTPUTS))
    for peak, size in zip(peak_slots, sizes, strict=True):
        written[peak] = select(accepted, larger(slots[peak], size), slots[peak])
    for index, (start, end) in enumerate(zip(system.states, step.ends, strict=True)):
        written[FIRST_STATE + index] = select(accepted, end, start)
    return written


class _Step:
    """The six stages of one step from the present state and time."""

    def __init__(self, states: Vector, rates: Vector, step_s: Term) -> None:
        self._states = states
        self._step_s = step_s
        self._stages: list[Vector] = []

        jacobian = []
        time_slopes = []
        for row in slopes(rates, [*states, TIME_S]):
            row = {column: _finite(slope) for column, slope in row.items()}
            time_slopes.append(row.pop(len(states), ZERO))
            jacobian.append(row)
        per_s = 1.0 / step_s
        factors = SparseLu(jacobian, per_s * (1 / _GAMMA))

        tableau = zip(_NODES, _STAGES, _COUPLINGS, _TIME_WEIGHTS, strict=True)
        for node, weights, couplings, time_weight in tableau:
            point = [state + self._mix(weights, i) for i, state in enumerate(states)]
            known = [
                rate + per_s * self._mix(couplings, i) + time_weight * step_s * time_slopes[i]
                for i, rate in enumerate(self.moved(rates, node, point))
            ]
            self._stages.append(factors.solve(known))

        # The last stage's point is the third-order result, and that stage completes the fourth.
        self.error_estimate = self._stages[-1]
        self.ends = [third + last for third, last in zip(point, self._stages[-1], strict=True)]
        self.pivots = [pivot * (_GAMMA * step_s) for pivot in factors.pivots]  # 1 for a short step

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

    def _mix(self, weights: Sequence[float], index: int) -> Term:
        """A weighted sum of the stages so far, for one state."""
        pairs = zip(weights, self._stages, strict=False)
        return total(weight * stage[index] for weight, stage in pairs)


def _averaged(formulas: Vector, duty: Term) -> list[Term]:
    """The formulas' means over a cycle in which the input is on for this share of the time."""
    means = []
    for on, off in zip(formulas, substitute(formulas, {INPUT: ZERO}), strict=True):
        means.append(on if on is off else off + duty * (on - off))
    return means


def _rejected_across_clock_switches(error: Term, system: System, step: _Step) -> Term:
    """A switch that the clock throws is found by shrinking the step until it holds little else."""
    switches = []
    for term in in_order([*system.rates_per_s, system.output]):
        if term.operation in JUMPS:
            variables = {name for name in symbols_in([term]) if name.startswith("#")}
            if variables == {TIME_S.value}:
                switches.append(term)
    for share in (0.5, 1.0):
        for before, after in zip(switches, step.moved(switches, share, system.states), strict=True):
            error = select(is_equal(before, after), error, _REJECTED)
    return error


def _finite(slope: Term) -> Term:
    """A root is infinitely steep at 0. The method does well enough with a slope of 0 there."""
    if not slope.arguments:
        return slope
    return select(is_below(abs(slope), _BLOWN_UP), slope, 0.0)


def _guard_powers(formulas: Vector) -> list[Term]:
    """A level that has decayed to nothing may end a rounding error below it, and has no root."""
    guarded: dict[Term, Term] = {}
    for term in in_order(formulas):
        if not term.arguments:
            guarded[term] = term
            continue
        arguments = [guarded[argument] for argument in term.arguments]
        base = arguments[0]
        if term.operation in ("pow", "sqrt") and _depends_on_state(base):
            is_rounding = is_below(base, 0.0) * is_below(-_ROUNDING_BELOW_ZERO, base)
            arguments[0] = select(is_rounding, 0.0, base)
        guarded[term] = apply(term.operation, *arguments)
    return [guarded[term] for term in formulas]


def _depends_on_state(term: Term) -> bool:
    return any(name.startswith("#state") for name in symbols_in([term]))
