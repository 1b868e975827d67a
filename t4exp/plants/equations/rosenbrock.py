"""One step of a stiff method, written out as terms for one system.

It takes a system's rates and output, and emits the term that one attempt at a step writes into each
slot of a lane's memory. machine.py compiles those, and integrator.py calls the result.

The method is RODAS4, of Hairer and Wanner, "Solving Ordinary Differential Equations II" (1996),
Section IV.7: fourth order and L-stable, with a third-order error estimate and dense output. A
Rosenbrock method solves linear equations only, so a step is the same arithmetic in every lane, with
no iteration and no branch. With f the rates, J their Jacobian and h the step, stage i solves

    (I/(γ·h) - J)·k_i = f(t + c_i·h, y + Σ a_ij·k_j) + Σ C_ij·k_j/h + d_i·h·∂f/∂t

The step size follows the standard rule of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I" (1993), Section II.4. Every size here is a share of a state's own.
"""

from collections.abc import Sequence
from functools import reduce

from t4exp.plants.equations.layout import (
    ACCEPTED,
    CUBIC_TERMS,
    FIRST_STATE,
    GROWTH,
    OUTPUTS,
    SHORTEST,
    STEP,
    TOLERANCE,
    Layout,
    slot,
)
from t4exp.plants.equations.sparse_lu import SparseLu
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import (
    JUMPS,
    ONE,
    ZERO,
    Operand,
    Term,
    apply,
    derivatives,
    in_order,
    is_at_most,
    is_below,
    larger,
    nodes_above,
    select,
    smaller,
    substitute,
    total,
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
# A state is resolved down to this share of its peak. One that multiplies itself can grow back from
# very little, and one that acts only in proportion matters little once it is small.
_PEAK_SHARE = 1e-3
_PEAK_SHARE_IF_MULTIPLYING = 1e-9
_PEAK_SHARE_IF_LINEAR = 0.2
_OVERFLOWING = 1e300
_REJECTED = 1e4  # an error that shrinks the next step as much as is allowed
_SMALLEST_PIVOT = 1e-3  # of the pivot that an empty Jacobian would give
_ROUNDING = 1e-14  # of the parts of a sum that cancel
_ALWAYS_FINITE = ("number", "symbol", "add", "sub", "mul", "fabs")
_SLACK_BELOW_ZERO = 10.0  # tolerances of a state's peak

# After each attempt the step is multiplied by _SAFETY / error^(1/4), within these limits.
_SAFETY = 0.9
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 6.0

Vector = Sequence[Term]


def multiplying_states(system: System) -> list[int]:
    """Return the states whose rate is a varying multiple of themselves, as a population's is."""
    multiplying = []
    for index in system.moving:
        state = system.states[index]
        rate = system.rates_per_s[index]
        (at_zero,) = substitute([rate], {state: ZERO})
        if at_zero is ZERO:
            multiplying.append(index)
    return multiplying


def step_of(system: System, formulas: Vector, layout: Layout, with_cubics: bool) -> dict[int, Term]:
    """Return what one attempt at a step writes into each slot. The state moves if it is accepted.

    `formulas` has the rate of each state, and then the output.
    """
    states = [system.states[index] for index in system.moving]
    guarded = with_guarded_roots(system, formulas, layout)
    *rates, output = _with_reciprocals(guarded, states)
    step = _Step(states, [rates[index] for index in system.moving], slot(STEP))
    outputs = [step.value_at(output, share) for share in (0.0, 1 / 3, 2 / 3, 1.0)]

    # The error is that of the states, and that of the cubic through the four outputs.
    cubic_at_middle = (9.0 * (outputs[1] + outputs[2]) - outputs[0] - outputs[3]) * (1 / 16)
    local_errors = [*step.error_estimate, step.value_at(output, 0.5) - cubic_at_middle]
    noises = [*step.rounding_noise, *_rounding_noise([output])]
    starts = [*states, outputs[0]]
    ends = [*step.ends, outputs[3]]
    sizes = [larger(abs(start), abs(end)) for start, end in zip(starts, ends, strict=True)]
    columns = [*system.moving, len(system.states)]
    shares = _peak_shares(system)
    errors = []
    for column, local_error, size, noise in zip(columns, local_errors, sizes, noises, strict=True):
        allowed = slot(TOLERANCE) * (size + shares[column] * slot(layout.peaks + column)) + noise
        errors.append(abs(local_error) * apply("rough_reciprocal", allowed))
    is_finite = is_below(total(map(abs, [*step.ends, *outputs, *local_errors])), _OVERFLOWING)
    written = _verdict(select(is_finite, _largest(errors), _REJECTED), is_finite, step.pivots)
    written |= dict(enumerate(outputs, OUTPUTS))

    accepted = written[ACCEPTED]
    for column, size in zip(columns, sizes, strict=True):
        peak = slot(layout.peaks + column)
        written[layout.peaks + column] = select(accepted, larger(peak, size), peak)
    under_roots = set(in_order(_bases_of_roots(formulas)))
    for position, column in enumerate(system.moving):
        end = step.ends[position]
        if states[position] in under_roots:
            end = _lifted_to_zero(end, _slack(layout, column))
        written[FIRST_STATE + column] = select(accepted, end, states[position])
        if with_cubics:
            written |= dict(enumerate(step.cubic(position), layout.cubics + CUBIC_TERMS * column))
    return written


def _peak_shares(system: System) -> list[float]:
    """For each state, and then for the output."""
    jacobian = derivatives(system.terms, system.states)
    in_jacobian = [derivative for row in jacobian for derivative in row.values()]
    in_jumps = [term for term in in_order(system.terms) if term.operation in JUMPS]
    bending = set(in_order([*in_jacobian, *in_jumps]))
    multiplying = multiplying_states(system)
    shares = []
    for index, state in enumerate(system.states):
        if index in multiplying:
            shares.append(_PEAK_SHARE_IF_MULTIPLYING)
        else:
            shares.append(_PEAK_SHARE if state in bending else _PEAK_SHARE_IF_LINEAR)
    return [*shares, _PEAK_SHARE]


def _with_reciprocals(formulas: Vector, states: Vector) -> list[Term]:
    """Division is slow. What stays the same through a step is inverted once, for all stages."""
    changing = nodes_above([TIME_S, *states], formulas)
    new: dict[Term, Term] = {}
    for term in in_order(formulas):
        parts = [new[argument] for argument in term.arguments]
        if term.operation == "div" and term in changing and term.arguments[1] not in changing:
            new[term] = parts[0] * (1.0 / parts[1])
        else:
            new[term] = apply(term.operation, *parts) if parts else term
    return [new[term] for term in formulas]


def _verdict(error: Term, is_finite: Term, pivots: Vector) -> dict[int, Term]:
    """Whether the step stands, and how long the next may be."""
    # The pivots are chosen once for all steps. A small one spoils the step; a shorter one cures it.
    smallest_pivot = reduce(smaller, map(abs, pivots), ONE)
    error = select(is_below(smallest_pivot, _SMALLEST_PIVOT), _REJECTED, error)
    error = smaller(_REJECTED, error)

    # The shortest step may leave a corner, but not pass a point at which the solution runs away.
    is_calm = is_below(0.5, reduce(smaller, pivots, ONE))
    forced = is_at_most(slot(STEP), slot(SHORTEST)) * is_calm * is_finite
    growth = _SAFETY / apply("sqrt", apply("sqrt", error))
    return {
        ACCEPTED: larger(is_at_most(error, 1.0), forced),
        GROWTH: smaller(larger(growth, _LEAST_GROWTH), _MOST_GROWTH),
    }


def _largest(terms: Vector) -> Term:
    """In pairs, so that the processor need not wait for each comparison in turn."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return larger(_largest(terms[:half]), _largest(terms[half:]))


def _rounding_noise(roots: Vector) -> list[Term]:
    """What rounding leaves of sums whose parts cancel. No step can be more exact than this."""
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
    return [_ROUNDING * _finite(uncancelled[root]) for root in roots]


class _Step:
    """The six stages of one step from the present state and time."""

    def __init__(self, states: Vector, rates: Vector, step_s: Term) -> None:
        self._states = states
        self._step_s = step_s
        self._stages: list[Vector] = []

        jacobian = []
        by_time = []
        for row in derivatives(rates, [*states, TIME_S]):
            row = {column: _finite(derivative) for column, derivative in row.items()}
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
            for i, noise_per_s in enumerate(_rounding_noise(rates))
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


def _finite(derivative: Term) -> Term:
    """A root is infinitely steep at 0. The method does well enough with a derivative of 0 there."""
    if all(term.operation in _ALWAYS_FINITE for term in in_order([derivative])):
        return derivative
    return select(is_below(abs(derivative), _OVERFLOWING), derivative, 0.0)


def with_guarded_roots(system: System, formulas: Vector, layout: Layout) -> list[Term]:
    """Return the formulas, safe from a state that has run out and ends a little below 0."""
    bases = _bases_of_roots(formulas)
    slack_of = {}
    for base, by_state in zip(bases, derivatives(bases, system.states), strict=True):
        parts = [abs(_finite(entry)) * _slack(layout, column) for column, entry in by_state.items()]
        slack_of[base] = total(parts)
    guarded: dict[Term, Term] = {}
    for term in in_order(formulas):
        arguments = [guarded[argument] for argument in term.arguments]
        if _is_root(term) and slack_of[term.arguments[0]] is not ZERO:
            arguments[0] = _lifted_to_zero(arguments[0], slack_of[term.arguments[0]])
        guarded[term] = apply(term.operation, *arguments) if arguments else term
    return [guarded[term] for term in formulas]


def _is_root(term: Term) -> bool:
    if term.operation != "pow":
        return term.operation == "sqrt"
    exponent = term.arguments[1]
    return exponent.operation != "number" or not exponent.value.is_integer()


def _bases_of_roots(formulas: Vector) -> list[Term]:
    return [term.arguments[0] for term in in_order(formulas) if _is_root(term)]


def _slack(layout: Layout, column: int) -> Term:
    return _SLACK_BELOW_ZERO * slot(TOLERANCE) * slot(layout.peaks + column)


def _lifted_to_zero(value: Term, slack: Term) -> Term:
    return select(is_below(-slack, value), larger(value, 0.0), value)
