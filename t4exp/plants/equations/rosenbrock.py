"""One step of a stiff method, written out as terms for one system.

The method is RODAS4: fourth order, L-stable, with a third-order error estimate and dense output.
Its coefficients are from Hairer and Wanner, "Solving Ordinary Differential Equations II" (1996).
"""

from collections.abc import Sequence
from functools import reduce

from t4exp.errors import InputError
from t4exp.plants.equations.system import INPUT, TIME_S, System
from t4exp.plants.equations.terms import (
    JUMPS,
    ONE,
    ZERO,
    Term,
    apply,
    in_order,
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
TIME, LEVEL, DUTY, STEP, SHORTEST, TOLERANCE, FLOOR, OUTPUT_PEAK, ERROR, ACCEPTED = range(10)
OUTPUTS, FIRST_STATE = 10, 14  # the output at 0, 1/3, 2/3 and all of the step
MAX_ELIMINATIONS = 60_000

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
_REJECTED = 1e4

Vector = Sequence[Term]


def slots_of(system: System) -> list[Term]:
    peaks = [symbol(f"#peak_{index}") for index in range(len(system.states))]
    own = [TIME_S, INPUT, *(symbol(f"#slot_{index}") for index in range(DUTY, FIRST_STATE))]
    return [*own, *system.states, *peaks, *map(symbol, system.parameters)]


def step_of(system: System, averaged: bool) -> dict[int, Term]:
    """What one attempt at a step writes into each slot. The state moves only if it is accepted.

    With `averaged`, the input is on for the share DUTY of the time, and off for the rest.
    """
    slots, states, count = slots_of(system), system.states, len(system.states)
    step_s, peaks = slots[STEP], slots[FIRST_STATE + count :][:count]
    formulas = _guard_powers([*system.rates_per_s, system.output])
    if averaged:
        pairs = zip(formulas, substitute(formulas, {INPUT: ZERO}), strict=True)
        formulas = [on if on is off else off + slots[DUTY] * (on - off) for on, off in pairs]
    *rates, output = formulas

    def at(terms: Vector, share: float, state: Vector) -> list[Term]:
        moved = dict(zip(states, state, strict=True))
        return substitute(terms, moved | {TIME_S: TIME_S + share * step_s})

    rows = [{i: _finite(x) for i, x in row.items()} for row in slopes(rates, [*states, TIME_S])]
    drifts, per_s = [row.pop(count, ZERO) for row in rows], 1.0 / step_s
    factors = _Factors(rows, per_s * (1 / _GAMMA))
    changes: list[Vector] = []
    for node, weights, couplings, drift_weight in zip(
        _NODES, _STAGES, _COUPLINGS, _TIME_WEIGHTS, strict=True
    ):
        stage = [x + _mix(weights, changes, i) for i, x in enumerate(states)]
        known = [
            rate + per_s * _mix(couplings, changes, i) + drift_weight * step_s * drifts[i]
            for i, rate in enumerate(at(rates, node, stage))
        ]
        changes.append(factors.solve(known))
    ends = [x + change for x, change in zip(stage, changes[-1], strict=True)]

    def output_at(share: float) -> Term:
        bends = [
            _mix(_DENSE[0], changes, i) + share * _mix(_DENSE[1], changes, i) for i in range(count)
        ]
        parts = zip(states, ends, bends, strict=True)
        state = [(1 - share) * x + share * (end + (1 - share) * bend) for x, end, bend in parts]
        return at([output], share, state)[0]

    outputs = [output_at(share) for share in (0.0, 1 / 3, 2 / 3, 1.0)]
    middle = (9.0 * (outputs[1] + outputs[2]) - outputs[0] - outputs[3]) * (1 / 16)
    misses = [*changes[-1], output_at(0.5) - middle]
    sizes = [
        larger(abs(a), abs(b))
        for a, b in zip([*states, outputs[0]], [*ends, outputs[3]], strict=True)
    ]
    peaks_before = [*peaks, slots[OUTPUT_PEAK]]
    errors = [
        abs(miss) / (size + _PEAK_SHARE * peak + slots[FLOOR])
        for miss, size, peak in zip(misses, sizes, peaks_before, strict=True)
    ]
    error = reduce(larger, errors) / slots[TOLERANCE]

    # A switch of the clock is found by shrinking the step until it holds little else.
    switches = [
        term
        for term in in_order([*system.rates_per_s, system.output])
        if term.operation in JUMPS
        and {n for n in symbols_in([term]) if n[0] == "#"} == {TIME_S.value}
    ]
    for share in (0.5, 1.0):
        for before, after in zip(switches, at(switches, share, states), strict=True):
            error = select(apply("eq", before, after), error, _REJECTED)
    # The pivots are chosen once for all steps. A small one spoils the step; a shorter one cures it.
    pivots = [pivot * (_GAMMA * step_s) for pivot in factors.pivots]
    error = select(apply("lt", reduce(smaller, map(abs, pivots), ONE), 1e-3), _REJECTED, error)
    is_finite = apply("lt", total([*map(abs, ends), *map(abs, outputs), *errors]), _BLOWN_UP)
    error = select(is_finite, error, _REJECTED)
    # The shortest step may cross a jump, but not a point at which the solution runs away.
    forced = apply("le", step_s, slots[SHORTEST]) * apply("lt", 0.5, reduce(smaller, pivots, ONE))
    accepted = larger(apply("le", error, 1.0), forced * is_finite)

    written = {ERROR: error, ACCEPTED: accepted} | dict(enumerate(outputs, OUTPUTS))
    peak_slots = [*range(FIRST_STATE + count, FIRST_STATE + 2 * count), OUTPUT_PEAK]
    for slot, peak, size in zip(peak_slots, peaks_before, sizes, strict=True):
        written[slot] = select(accepted, larger(peak, size), peak)
    for slot, (start, end) in enumerate(zip(states, ends, strict=True), FIRST_STATE):
        written[slot] = select(accepted, end, start)
    return written


def rates_of(system: System) -> dict[int, Term]:
    """The plain rates of change, written over the peaks."""
    return dict(enumerate(_guard_powers(system.rates_per_s), FIRST_STATE + len(system.states)))


def _mix(weights: Sequence[float], changes: Sequence[Vector], index: int) -> Term:
    return total(weight * change[index] for weight, change in zip(weights, changes, strict=False))


def _finite(term: Term) -> Term:
    """A root is infinitely steep at 0. The method does well enough with a slope of 0 there."""
    return select(apply("lt", abs(term), _BLOWN_UP), term, 0.0) if term.arguments else term


def _guard_powers(formulas: Vector) -> list[Term]:
    """A level that has decayed to nothing may end a rounding error below it, and has no root."""
    guarded: dict[Term, Term] = {}
    for term in in_order(formulas):
        arguments = [guarded[x] for x in term.arguments]
        if term.operation in ("pow", "sqrt") and any(
            name.startswith("#state") for name in symbols_in(arguments[:1])
        ):
            base = arguments[0]
            arguments[0] = select(apply("lt", base, 0.0) * apply("lt", -1e-9, base), 0.0, base)
        guarded[term] = apply(term.operation, *arguments) if arguments else term
    return [guarded[term] for term in formulas]


class _Factors:
    """The sparse LU factors of shift·I - Jacobian, eliminating first where that fills in least."""

    def __init__(self, jacobian: Sequence[dict[int, Term]], shift: Term) -> None:
        rows = {
            i: {k: -x for k, x in row.items()} | {i: shift - row.get(i, ZERO)}
            for i, row in enumerate(jacobian)
        }
        columns = {k: {i for i, row in rows.items() if k in row} for k in rows}
        self.pivots: list[Term] = []
        self._steps: list[tuple[int, Term, dict[int, Term], dict[int, Term]]] = []
        eliminations = 0
        while rows:
            k = min(rows, key=lambda i: (len(rows[i]) - 1) * (len(columns[i]) - 1))
            upper, below = rows.pop(k), sorted(columns.pop(k) - {k})
            self.pivots.append(upper.pop(k))
            if (eliminations := eliminations + len(upper) * len(below)) > MAX_ELIMINATIONS:
                raise InputError(
                    f"its states are so densely coupled that a step passes the limit of"
                    f" {MAX_ELIMINATIONS:,} eliminations"
                )
            inverse = 1.0 / self.pivots[-1]
            lower = {i: rows[i].pop(k) * inverse for i in below}
            for column, entry in upper.items():
                columns[column] = columns[column] - {k} | set(below)
                for i, factor in lower.items():
                    rows[i][column] = rows[i].get(column, ZERO) - factor * entry
            self._steps.append((k, inverse, lower, upper))

    def solve(self, known: Vector) -> list[Term]:
        values = list(known)
        for k, _, lower, _ in self._steps:
            for i, factor in lower.items():
                values[i] = values[i] - factor * values[k]
        for k, inverse, _, upper in reversed(self._steps):
            values[k] = (values[k] - total(x * values[i] for i, x in upper.items())) * inverse
        return values
