"""One Runge-Kutta step of the thyroid, for a block of rollouts at once.

It takes a block: for each of LANES rollouts, the cell's parameters, its state, its drive and a step
size. It emits each lane's state after that step, and an estimate of the step's error.

The method is implicit, because the cells are stiff; tableau.py has its coefficients and source
(Kennedy and Carpenter, 2003). An implicit stage usually needs Newton's method. Here it has a closed
form, because the equations fall into two parts that can be solved in turn.

1. The cascade, from the promoter to NKX2.1, is linear, and each species depends only on the one
before. On such a system every stage is a fixed weighted sum of repeated implicit Euler steps. 2.
The core has one nonlinear term, the rate of synthesis. Its four species are linear in that rate, so
a stage is one quadratic equation.

Every inner loop runs over the lanes, j, and has no branch, so it becomes vector instructions. No
lane reads another, so a rollout gives the same bits whatever shares its block.
"""

import math

import numpy as np

from t4exp.plants.compiling import inlined
from t4exp.plants.thyroid.layout import (
    FIRST_STAGE,
    IODIDE,
    MAX_STAGES,
    PROMOTER,
    T4,
    T4_INTERNAL,
    THYROGLOBULIN,
    Record,
)
from t4exp.plants.thyroid.tableau import (
    DIAGONAL,
    ERROR_WEIGHTS,
    EULER_WEIGHTS,
    EXPLICIT_PART,
    STAGES,
)
from t4exp.settings import Array

LANES = 32
CORE = 4  # iodide, internal T4, thyroglobulin and T4
_SUBSTRATE_WEIGHT = 0.1  # An error in iodide or thyroglobulin reaches T4 much diminished.

# One number for each lane.
_SCALARS = (
    # The cell's parameters, in the paper's symbols.
    "gamma1",
    "a",
    "alpha",
    "beta",
    "c",
    "kappa",
    "inverse_K2",
    "h",
    "alpha_I",
    "alpha_Tg",
    "omega",
    # Where the lane stands.
    "drive",  # the promoter's production during this step
    "now_s",
    "step_s",
    "next_step_s",
    "longest_step_s",
    "edge_s",  # when the drive next changes
    "error",
    "stage_shrink",  # what an implicit Euler step leaves of a delay stage
)
# One record holds all that a block needs. Its fixed offsets tell the compiler that no two of the
# arrays overlap, without which it would not vectorise.
BLOCK = np.dtype(
    [(name, np.float64, (LANES,)) for name in _SCALARS]
    + [
        ("loss", np.float64, (CORE, LANES)),  # first-order loss rate of each core species
        ("shrink", np.float64, (CORE, LANES)),  # what an implicit Euler step leaves of it
        ("result", np.float64, (CORE, LANES)),  # on its way to a row that is chosen at run time
        ("euler", np.float64, (STAGES, LANES)),  # a species after 0, 1, ... 5 implicit Euler steps
        ("activation", np.float64, (STAGES, LANES)),  # (u_NK / K2)^h, at each stage
        ("change", np.float64, (STAGES, CORE, LANES)),  # step size times slope, at each stage
        ("state", np.float64, (FIRST_STAGE + MAX_STAGES + 1, LANES)),
        ("trial", np.float64, (FIRST_STAGE + MAX_STAGES + 1, LANES)),
    ]
)


@inlined
def try_step(block: Record, lanes: int, species: int, all_cubic: bool) -> None:
    """Fill block.trial and block.error. `lanes` is LANES, hidden so that no loop is unrolled."""
    _step_cascade(block, lanes, species)
    _activate(block, lanes, all_cubic)
    _start_core(block, lanes)
    for stage in range(1, STAGES):
        _solve_core_stage(block, lanes, stage)
    for j in range(lanes):
        substrates = _error(block, IODIDE, j) + _error(block, THYROGLOBULIN, j)
        block.error[j] = _error(block, T4, j) + _SUBSTRATE_WEIGHT * substrates


@inlined
def _step_cascade(block: Record, lanes: int, species: int) -> None:
    """The linear species, in order. block.euler carries the Euler steps of one to the next."""
    # The promoter: u_f' = drive - gamma1·u_f.
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        block.euler[0, j] = block.state[PROMOTER, j]
        shrink = 1 / (1 + span_s * block.gamma1[j])
        source = shrink * span_s * block.drive[j]
        block.trial[PROMOTER, j] = _step_linear_species(block, j, shrink, 0.0, source)
        block.stage_shrink[j] = 1 / (1 + span_s * block.a[j])

    # The delay stages: u_i' = a·(u_(i-1) - u_i).
    no_source = -0.0  # Unlike +0.0, adding it changes no number, so it is compiled away.
    for stage in range(FIRST_STAGE, species - 1):
        _copy(block.state[stage], block.euler[0], lanes)
        for j in range(lanes):
            shrink = block.stage_shrink[j]
            block.result[0, j] = _step_linear_species(block, j, shrink, 1 - shrink, no_source)
        _copy(block.result[0], block.trial[stage], lanes)

    # NKX2.1: u_NK' = alpha·u_N - beta·u_NK + c.
    _copy(block.state[species - 1], block.euler[0], lanes)
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        shrink = 1 / (1 + span_s * block.beta[j])
        gain = shrink * span_s * block.alpha[j]
        source = shrink * span_s * block.c[j]
        block.result[0, j] = _step_linear_species(block, j, shrink, gain, source)
    _copy(block.result[0], block.trial[species - 1], lanes)


@inlined
def _copy(source: Array, target: Array, lanes: int) -> None:
    """Rows that are chosen at run time go through fixed ones, to keep the offsets fixed."""
    for j in range(lanes):
        target[j] = source[j]


@inlined
def _step_linear_species(block: Record, j: int, shrink: float, gain: float, source: float) -> float:
    """Return a species at the step's end, and leave its Euler steps in place of the last one's.

    One implicit Euler step is: new = shrink·old + gain·(the species before it) + source.
    """
    value = block.euler[0, j]
    at_end = 0.0
    for k in range(1, STAGES):
        value = shrink * value + (gain * block.euler[k, j] + source)
        block.euler[k, j] = value
        at_end += EULER_WEIGHTS[-1, k] * value
    return at_end


@inlined
def _activate(block: Record, lanes: int, all_cubic: bool) -> None:
    """(u_NK / K2)^h at each stage. A general power does not vectorise; the paper's cube does."""
    for j in range(lanes):
        for stage in range(STAGES):
            ratio = _activation_ratio(block, stage, j)
            block.activation[stage, j] = ratio * ratio * ratio
    if not all_cubic:
        for j in range(lanes):
            if block.h[j] != 3:
                for stage in range(STAGES):
                    block.activation[stage, j] = _activation_ratio(block, stage, j) ** block.h[j]


@inlined
def _activation_ratio(block: Record, stage: int, j: int) -> float:
    nkx = 0.0
    for k in range(STAGES):
        nkx += EULER_WEIGHTS[stage, k] * block.euler[k, j]
    return max(nkx, 0.0) * block.inverse_K2[j]


@inlined
def _start_core(block: Record, lanes: int) -> None:
    """The explicit first stage."""
    for j in range(lanes):
        step_s = block.step_s[j]
        activation = block.activation[0, j]
        substrates = block.state[IODIDE, j] * block.state[THYROGLOBULIN, j]
        synthesis = block.kappa[j] * activation / (1 + activation) * substrates
        sources = (
            block.alpha_I[j] - synthesis,
            synthesis,
            block.alpha_Tg[j] - synthesis,
            block.omega[j] * block.state[T4_INTERNAL, j],
        )
        for i in range(CORE):
            block.change[0, i, j] = step_s * (sources[i] - block.loss[i, j] * block.state[i, j])
            block.shrink[i, j] = 1 / (1 + DIAGONAL * step_s * block.loss[i, j])


@inlined
def _solve_core_stage(block: Record, lanes: int, stage: int) -> None:
    """Each species is linear in the synthesis rate, so the implicit stage is one quadratic."""
    weights = EXPLICIT_PART[stage]
    # As a tuple they stay in registers, and the loop below stays vectorised.
    explicit = (weights[0], weights[1], weights[2], weights[3], weights[4])
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        known = (
            _known_part(block, explicit, IODIDE, j),
            _known_part(block, explicit, T4_INTERNAL, j),
            _known_part(block, explicit, THYROGLOBULIN, j),
            _known_part(block, explicit, T4, j),
        )
        # Iodide (i) and thyroglobulin (tg) each end the stage at free - used·synthesis.
        free_i = (known[IODIDE] + span_s * block.alpha_I[j]) * block.shrink[IODIDE, j]
        free_tg = known[THYROGLOBULIN] + span_s * block.alpha_Tg[j]
        free_tg *= block.shrink[THYROGLOBULIN, j]
        used_i = span_s * block.shrink[IODIDE, j]
        used_tg = span_s * block.shrink[THYROGLOBULIN, j]

        # Put into synthesis = k1·I·Tg, they give square·s² - linear·s + constant = 0.
        activation = block.activation[stage, j]
        rate = block.kappa[j] * activation
        constant = rate * free_i * free_tg
        linear = 1 + activation + rate * (free_i * used_tg + free_tg * used_i)
        four_square = 4 * rate * used_i * used_tg
        root = math.sqrt(abs(linear * linear - four_square * constant))
        synthesis = 2 * constant / (linear + root)  # the smaller root, with no cancellation

        iodide = free_i - used_i * synthesis
        thyroglobulin = free_tg - used_tg * synthesis
        internal = (known[T4_INTERNAL] + span_s * synthesis) * block.shrink[T4_INTERNAL, j]
        t4 = (known[T4] + span_s * block.omega[j] * internal) * block.shrink[T4, j]
        solved = (iodide, internal, thyroglobulin, t4)
        for i in range(CORE):
            block.trial[i, j] = solved[i]
            block.result[i, j] = (solved[i] - known[i]) / DIAGONAL
    for i in range(CORE):
        _copy(block.result[i], block.change[stage, i], lanes)


@inlined
def _known_part(block: Record, weights: tuple[float, ...], species: int, j: int) -> float:
    """What the earlier stages contribute to a core species at this one."""
    value: float = block.state[species, j]
    for k in range(STAGES - 1):
        value += weights[k] * block.change[k, species, j]
    return value


@inlined
def _error(block: Record, species: int, j: int) -> float:
    """The gap between the fourth-order result and the third-order one."""
    error = 0.0
    for k in range(STAGES):
        error += ERROR_WEIGHTS[k] * block.change[k, species, j]
    return abs(error)
