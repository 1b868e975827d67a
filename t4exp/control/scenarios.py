"""The scenarios that a plan is made for, from the estimator's ensemble."""

from typing import NamedTuple

import numpy as np

from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import Belief
from t4exp.plants.culture import Cultures
from t4exp.settings import Array


class Scenarios(NamedTuple):
    """As a Planner takes them."""

    cultures: Cultures  # (moves, members, scenarios)
    state: Array  # (members, scenarios, states)
    leaders: int


def scenarios_of(belief: Belief, count: int | None, with_former: bool, ahead_h: Array) -> Scenarios:
    """Return so many of them, or all, with their cultures as they are after each of these hours.

    With `with_former`, as many again follow for the cultures from before a sudden change. The mean
    of each group leads it, unless the plant has events, which have no mean.
    """
    now = belief.now
    plant = belief.context.plant
    has_events = not plant.continuous_states.all()
    groups = [_joined(now)]
    if with_former:
        is_awaited = belief.recovery.is_awaited[:, None, None]
        groups.append(np.where(is_awaited, _joined(belief.former), groups[0]))
    leaders = [] if has_events else [group.mean(axis=1, keepdims=True) for group in groups]

    width = now.unknowns.shape[2]
    if count:
        chosen, matched = _fewer(groups[0], now.output[..., belief.context.channels.aimed], count)
        matched[..., width:] = plant.possible((chosen if has_events else matched)[..., width:])
        groups = [matched]
    values = np.concatenate([*leaders, *groups], axis=1)
    cultures = belief.filter.cultures(values[..., :width], ahead_h)
    return Scenarios(cultures, np.ascontiguousarray(values[..., width:]), len(leaders))


def _joined(ensemble: Ensemble) -> Array:
    return np.concatenate([ensemble.unknowns, ensemble.state], axis=2)


def _fewer(values: Array, output: Array, count: int) -> tuple[Array, Array]:
    """Some of the scenarios, in the mirrored pairs in which they were drawn.

    They come as they are, and moved to the whole ensemble's mean and its spread of the outputs.
    """
    half = values.shape[1] // 2
    pairs = np.arange(min(count // 2, half))
    places = np.concatenate([pairs, pairs + half])
    # Indexing would lay the copy out otherwise, and a member's sums must not depend on others.
    chosen = values.take(places, axis=1)
    variance = output.take(places, axis=1).var(axis=1)
    ratio = np.divide(output.var(axis=1), variance, np.ones_like(variance), where=variance > 0)
    widening = np.sqrt(ratio).clip(0.5, 2.0).mean(axis=1)[:, None, None]
    deviations = chosen - chosen.mean(axis=1, keepdims=True)
    return chosen, values.mean(axis=1, keepdims=True) + widening * deviations
