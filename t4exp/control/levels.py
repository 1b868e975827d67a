"""Plans for an actuator that has only a few levels.

The plan is first found with any amplitudes. Each early move then has a choice between the two
levels around it, and the effect of each is simulated, which is Sager's outer convexification
(2005). A beam search settles the choices in order of time. After each, all later moves are planned
again, so that they may make up for it.
"""

import numpy as np

from t4exp.control.loss import Model, Objective, minimise, model_of
from t4exp.control.planner import Plan, Planner, Prediction
from t4exp.plants.compiling import compiled
from t4exp.settings import Array, Indices

ROUNDING_SHARE = 1e-4  # of the gap between two levels, by which a rate limit may fall short of it
_BEAM_WIDTH = 4
_REWEIGHTINGS = 3  # after each choice


def between_levels(planner: Planner, plan: Plan, chosen_moves: int) -> tuple[Prediction, Array]:
    """Return a prediction that is exact at the levels around each of the first moves' amplitudes.

    With it come those levels, (2, members, moves, inputs). Where there are none, both are the
    amplitude itself.
    """
    actuator = planner.simulator.actuator

    def toward(side: int) -> Prediction:
        def departures(move: int, amplitudes: Array) -> Array:
            small = planner.small_departures(move, amplitudes)
            if move >= chosen_moves:
                return small
            gaps = actuator.levels_around(amplitudes)[side] - amplitudes
            return np.where(np.abs(gaps) > np.abs(small), gaps, small)

        return planner.linearise(plan, departures)

    down = toward(0)
    up = toward(1)
    moves = down.plan.moves
    levels = np.array(actuator.levels_around(moves))
    levels[:, :, chosen_moves:] = moves[:, chosen_moves:]
    fall, rise = (levels - moves).reshape(2, len(moves), 1, 1, -1)

    # The straight line through the effects of the two levels need not pass through the plan's own.
    has_levels = rise > fall
    gaps = np.where(has_levels, rise - fall, 1.0)
    secant = np.where(has_levels, (up.jacobian * rise - down.jacobian * fall) / gaps, up.jacobian)
    offset = ((down.jacobian - secant) * fall).sum(axis=-1)
    output = down.output + offset.repeat(down.output.shape[1] // offset.shape[1], axis=1)
    return down._replace(output=output, jacobian=secant), levels


def first_levels(
    prediction: Prediction, levels: Array, objective: Objective, low: Array, high: Array
) -> Array:
    """Return the first move (members, inputs) of the best plan that the search finds.

    `low` and `high` bound all moves. Of the first move's levels, one beyond them is not tried.
    """
    moves = prediction.plan.moves
    has_levels = levels[1] > levels[0]
    below = np.where(has_levels, levels[0], low)
    above = np.where(has_levels, levels[1], high)
    rounding = ROUNDING_SHARE * (above - below)[:, 0]
    is_too_high = has_levels[:, 0] & (above[:, 0] > high[:, 0] + rounding)
    is_too_low = has_levels[:, 0] & (below[:, 0] < low[:, 0] - rounding) & ~is_too_high
    above[:, 0] = np.where(is_too_high, below[:, 0], above[:, 0])
    below[:, 0] = np.where(is_too_low, above[:, 0], below[:, 0])

    least, most = ((end - moves).reshape(len(moves), -1) for end in (below, above))
    choices = np.flatnonzero(has_levels[0])
    changes = _beam_search(objective, prediction.models(objective), least, most, choices)
    return moves[:, 0] + changes.reshape(moves.shape)[:, 0]


@compiled
def _beam_search(
    objective: Objective, models: Model, least: Array, most: Array, choices: Indices
) -> Array:
    """Each member's changes, in which each of `choices` lies at one end of its box."""
    changes = np.empty_like(least)
    no_steps = np.zeros((0, 1))  # The boxes hold the rate limits.
    for member in range(len(least)):
        model = model_of(models, member)
        # A node has three rows: its change, and the two ends of its box.
        rows = np.stack((np.zeros_like(least[member]), least[member], most[member]))
        nodes = np.expand_dims(rows, 0)
        for choice in choices:
            children = np.concatenate((nodes, nodes))
            children[: len(nodes), 2, choice] = least[member, choice]
            children[len(nodes) :, 1, choice] = most[member, choice]
            losses = np.empty(len(children))
            for k, child in enumerate(children):
                limits = (child[1], child[2], no_steps)
                _, losses[k] = minimise(objective, member, model, child[0], limits, _REWEIGHTINGS)
            nodes = children[np.argsort(losses, kind="mergesort")[:_BEAM_WIDTH]]
        changes[member] = nodes[0, 0]
    return changes
