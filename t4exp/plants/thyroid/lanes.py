"""One Runge-Kutta step for a block of rollouts, each lane with its own step size.

Every inner loop runs over the lanes and has no branch, so it becomes vector instructions. No lane
reads another, so a rollout gives the same bits whatever shares its block.
"""

import math
from typing import Any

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
)
from t4exp.plants.thyroid.tableau import (
    DIAGONAL,
    ERROR_WEIGHTS,
    EULER_WEIGHTS,
    EXPLICIT_PART,
    STAGES,
)

LANES = 32
CORE = 4  # iodide, internal T4, thyroglobulin and T4
_SUBSTRATE_WEIGHT = 0.1  # An error in iodide or thyroglobulin reaches T4 much diminished.

_SCALARS = (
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
    "drive",
    "now_s",
    "step_s",
    "next_step_s",
    "longest_step_s",
    "edge_s",
    "error",
    "stage_shrink",
)
# One record holds all that a block needs. Its fixed offsets tell the compiler that no two of the
# arrays overlap, without which it would not vectorise.
BLOCK = np.dtype(
    [(name, np.float64, (LANES,)) for name in _SCALARS]
    + [
        ("loss", np.float64, (CORE, LANES)),  # first-order loss rate of each core species
        ("shrink", np.float64, (CORE, LANES)),  # what an implicit Euler step leaves of it
        ("result", np.float64, (CORE, LANES)),
        ("euler", np.float64, (STAGES, LANES)),
        ("activation", np.float64, (STAGES, LANES)),
        ("change", np.float64, (STAGES, CORE, LANES)),  # step size times slope, at each stage
        ("state", np.float64, (FIRST_STAGE + MAX_STAGES + 1, LANES)),
        ("trial", np.float64, (FIRST_STAGE + MAX_STAGES + 1, LANES)),
    ]
)


@inlined
def try_step(block: Any, lanes: int, species: int, all_cubic: bool) -> None:
    """Fill block.trial and block.error. `lanes` is LANES, hidden so that no loop is unrolled."""
    _step_cascade(block, lanes, species)
    _activate(block, lanes, all_cubic)
    _start_core(block, lanes)
    for stage in range(1, STAGES):
        _solve_core_stage(block, lanes, stage)
    for j in range(lanes):
        iodide, thyroglobulin = _error(block, IODIDE, j), _error(block, THYROGLOBULIN, j)
        block.error[j] = _error(block, T4, j) + _SUBSTRATE_WEIGHT * (iodide + thyroglobulin)


@inlined
def _step_cascade(block: Any, lanes: int, species: int) -> None:
    """The linear species, in order. block.euler carries the Euler steps of one to the next."""
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        block.euler[0, j] = block.state[PROMOTER, j]
        shrink = 1 / (1 + span_s * block.gamma1[j])
        block.trial[PROMOTER, j] = _relax(block, j, shrink, 0.0, shrink * span_s * block.drive[j])
        block.stage_shrink[j] = 1 / (1 + span_s * block.a[j])
    for stage in range(FIRST_STAGE, species - 1):  # A source of -0.0 is compiled away.
        _copy(block.state[stage], block.euler[0], lanes)
        for j in range(lanes):
            block.result[0, j] = _relax(
                block, j, block.stage_shrink[j], 1 - block.stage_shrink[j], -0.0
            )
        _copy(block.result[0], block.trial[stage], lanes)
    _copy(block.state[species - 1], block.euler[0], lanes)
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        shrink = 1 / (1 + span_s * block.beta[j])
        gain, source = shrink * span_s * block.alpha[j], shrink * span_s * block.c[j]
        block.result[0, j] = _relax(block, j, shrink, gain, source)
    _copy(block.result[0], block.trial[species - 1], lanes)


@inlined
def _copy(source: Any, target: Any, lanes: int) -> None:
    """Rows that are chosen at run time go through fixed ones, to keep the offsets fixed."""
    for j in range(lanes):
        target[j] = source[j]


@inlined
def _relax(block: Any, j: int, shrink: float, gain: float, source: float) -> float:
    value, result = block.euler[0, j], 0.0
    for k in range(1, STAGES):
        value = shrink * value + (gain * block.euler[k, j] + source)
        block.euler[k, j] = value
        result += EULER_WEIGHTS[-1, k] * value
    return result


@inlined
def _activate(block: Any, lanes: int, all_cubic: bool) -> None:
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
def _activation_ratio(block: Any, stage: int, j: int) -> float:
    nkx = 0.0
    for k in range(STAGES):
        nkx += EULER_WEIGHTS[stage, k] * block.euler[k, j]
    return max(nkx, 0.0) * block.inverse_K2[j]


@inlined
def _start_core(block: Any, lanes: int) -> None:
    """The explicit first stage."""
    for j in range(lanes):
        step_s, activation = block.step_s[j], block.activation[0, j]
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
def _solve_core_stage(block: Any, lanes: int, stage: int) -> None:
    """Each species is linear in the synthesis rate, so the implicit stage is one quadratic."""
    weights = EXPLICIT_PART[stage]
    explicit = (weights[0], weights[1], weights[2], weights[3], weights[4])
    for j in range(lanes):
        span_s = DIAGONAL * block.step_s[j]
        known = (
            _known_part(block, explicit, IODIDE, j),
            _known_part(block, explicit, T4_INTERNAL, j),
            _known_part(block, explicit, THYROGLOBULIN, j),
            _known_part(block, explicit, T4, j),
        )
        # Each substrate ends at free - used·synthesis.
        free_i = (known[IODIDE] + span_s * block.alpha_I[j]) * block.shrink[IODIDE, j]
        free_t = known[THYROGLOBULIN] + span_s * block.alpha_Tg[j]
        free_t *= block.shrink[THYROGLOBULIN, j]
        used_i, used_t = span_s * block.shrink[IODIDE, j], span_s * block.shrink[THYROGLOBULIN, j]

        activation = block.activation[stage, j]
        rate = block.kappa[j] * activation
        constant = rate * free_i * free_t
        linear = 1 + activation + rate * (free_i * used_t + free_t * used_i)
        root = math.sqrt(abs(linear * linear - 4 * rate * used_i * used_t * constant))
        synthesis = 2 * constant / (linear + root)

        internal = (known[T4_INTERNAL] + span_s * synthesis) * block.shrink[T4_INTERNAL, j]
        t4 = (known[T4] + span_s * block.omega[j] * internal) * block.shrink[T4, j]
        solved = (free_i - used_i * synthesis, internal, free_t - used_t * synthesis, t4)
        for i in range(CORE):
            block.trial[i, j] = solved[i]
            block.result[i, j] = (solved[i] - known[i]) / DIAGONAL
    for i in range(CORE):
        _copy(block.result[i], block.change[stage, i], lanes)


@inlined
def _known_part(block: Any, weights: tuple[float, ...], species: int, j: int) -> float:
    value: float = block.state[species, j]
    for k in range(STAGES - 1):
        value += weights[k] * block.change[k, species, j]
    return value


@inlined
def _error(block: Any, species: int, j: int) -> float:
    error = 0.0
    for k in range(STAGES):
        error += ERROR_WEIGHTS[k] * block.change[k, species, j]
    return abs(error)
