"""The least of a convex quadratic within a box, by Bertsekas's projected Newton method (1982).

A plan solves dozens of these for each member, with a few variables each. That is too many to call
a library's solver from Python for, so this one is compiled into the planner.
"""

import math

import numpy as np

from t4exp.plants.compiling import compiled, inlined
from t4exp.settings import Array, Indices

_DAMPING = 1e-9  # of each diagonal entry, so that inputs with the same effect do no harm
_STIFFNESS = 1e4  # of the spring that holds a rate limit, against the quadratic's own
_MOST_STEPS = 30
_MOST_HALVINGS = 12


@compiled
def rate_limited_minimum(
    gradient: Array, hessian: Array, least: Array, most: Array, start: Array, steps: Array
) -> Array:
    """Return the least within the box at which each row of `start` + x is near the one before.

    Row k + 1 may differ from row k by steps[k]. A stiff spring holds each limit that is passed, for
    as long as it pulls. So it is still passed, but only by a trifle.
    """
    width = steps.shape[1]
    x = box_minimum(gradient, hessian, least, most)
    sides = np.zeros(steps.size)
    for _ in range(_MOST_STEPS):
        if not _note_passed(sides, start + x, steps):
            break
        pulled = gradient.copy()
        stiffened = hessian.copy()
        for i, step in enumerate(steps.flat):
            if sides[i]:
                j = i + width
                stiffness = _STIFFNESS * (hessian[i, i] + hessian[j, j])
                length = sides[i] * step - (start[j] - start[i])
                _add_spring(pulled, stiffened, i, j, stiffness, length)
        x = box_minimum(pulled, stiffened, least, most)
    return x


@inlined
def _note_passed(sides: Array, values: Array, steps: Array) -> bool:
    """Note the side on which each limit is passed, or 0. Return whether any of that is new."""
    is_new = False
    for i, step in enumerate(steps.flat):
        change = values[i + steps.shape[1]] - values[i]
        side = np.sign(change) if abs(change) > step else 0.0
        is_new |= side != sides[i]
        sides[i] = side
    return is_new


@inlined
def _add_spring(
    gradient: Array, hessian: Array, i: int, j: int, stiffness: float, length: float
) -> None:
    """Add stiffness·(x[j] - x[i] - length)²/2."""
    gradient[i] += stiffness * length
    gradient[j] -= stiffness * length
    hessian[i, i] += stiffness
    hessian[j, j] += stiffness
    hessian[i, j] -= stiffness
    hessian[j, i] -= stiffness


@compiled
def box_minimum(gradient: Array, hessian: Array, least: Array, most: Array) -> Array:
    """Return the x from `least` to `most` at which gradient·x + x·hessian·x/2 is least."""
    size = len(gradient)
    x = np.minimum(np.maximum(np.zeros(size), least), most)
    slope = gradient.copy()
    for i in range(size):
        _follow(slope, hessian, i, x[i])
    free = np.empty(size, np.int64)
    factor = np.empty((size, size))
    newton = np.empty(size)

    is_least_on_face = False
    for _ in range(_MOST_STEPS):
        changes_face = _descend_each(x, slope, hessian, least, most)
        if is_least_on_face and not changes_face:
            break
        count = 0
        for i in range(size):
            if least[i] < x[i] < most[i] and hessian[i, i] > 0:
                free[count] = i
                count += 1
        _solve_free(hessian, slope, free[:count], factor, newton)
        is_least_on_face = _search_along(newton, free[:count], x, slope, hessian, least, most)
    return x


@inlined
def _follow(slope: Array, hessian: Array, i: int, change: float) -> None:
    if change != 0:
        for k in range(len(slope)):
            slope[k] += hessian[i, k] * change


@inlined
def _descend_each(x: Array, slope: Array, hessian: Array, least: Array, most: Array) -> bool:
    """One sweep of coordinate descent. Return whether any variable met or left a bound."""
    changes_face = False
    for i in range(len(x)):
        if hessian[i, i] > 0:
            new = min(max(x[i] - slope[i] / hessian[i, i], least[i]), most[i])
            was_free = least[i] < x[i] < most[i]
            changes_face |= new != x[i] and not (was_free and least[i] < new < most[i])
            _follow(slope, hessian, i, new - x[i])
            x[i] = new
    return changes_face


@inlined
def _solve_free(hessian: Array, slope: Array, free: Indices, factor: Array, newton: Array) -> None:
    """Newton's step in the free variables, by Cholesky's factors."""
    count = len(free)
    for i in range(count):
        for j in range(i + 1):
            rest = hessian[free[i], free[j]]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = math.sqrt(max(rest, 0.0) + _DAMPING * hessian[free[i], free[i]])
        rest = -slope[free[i]]
        for k in range(i):
            rest -= factor[i, k] * newton[k]
        newton[i] = rest / factor[i, i]
    for i in range(count - 1, -1, -1):
        newton[i] /= factor[i, i]
        for k in range(i):
            newton[k] -= factor[i, k] * newton[i]


@inlined
def _search_along(
    newton: Array, free: Indices, x: Array, slope: Array, hessian: Array, least: Array, most: Array
) -> bool:
    """Take as much of the step, cut to the box, as gains anything. Return whether it all fits."""
    room = 1.0  # the share of it that reaches the first bound
    for place, i in enumerate(free):
        if newton[place] != 0:
            bound = most[i] if newton[place] > 0 else least[i]
            room = min(room, (bound - x[i]) / newton[place])

    share = 1.0
    for _ in range(_MOST_HALVINGS):
        if share <= room or _cost_of(share, newton, free, x, slope, hessian, least, most) < 0:
            break
        share /= 2
    else:
        share = 0.0
    share = max(share, room * (1 + 1e-12))
    for place, i in enumerate(free):
        new = min(max(x[i] + share * newton[place], least[i]), most[i])
        _follow(slope, hessian, i, new - x[i])
        x[i] = new
    return room == 1


@inlined
def _cost_of(
    share: float,
    newton: Array,
    free: Indices,
    x: Array,
    slope: Array,
    hessian: Array,
    least: Array,
    most: Array,
) -> float:
    """What that share of the step adds to the quadratic."""
    cost = 0.0
    for place, i in enumerate(free):
        change = min(max(share * newton[place], least[i] - x[i]), most[i] - x[i])
        cost += change * (slope[i] + change * hessian[i, i] / 2)
        for other in range(place):
            k = free[other]
            cost += (
                change
                * hessian[i, k]
                * min(max(share * newton[other], least[k] - x[k]), most[k] - x[k])
            )
    return cost
