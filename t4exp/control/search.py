"""Improves each member's plan by Gauss-Newton steps, until it settles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from t4exp.control.aims import Aims
from t4exp.control.loss import Objective
from t4exp.control.planner import Plan, Planner
from t4exp.settings import Array, Indices

EXTRA_EFFORT = 3  # times the steps, for a plan that is hard to find
_LEAST_GAIN = 2e-3  # of the loss, for which another step is worth its time
_TOLERATED_RISE = 1.02  # of the loss; the points' weights change a little with the plan
_SHORTENING = 0.3  # of a step that made matters worse


class Found(NamedTuple):
    """A plan, and the amplitudes that any feedback is expected to make of it."""

    plan: Plan
    moves: Array

    def put(self, rows: Indices, other: "Found") -> None:
        """Give these members what another search of all members found."""
        self.plan.put(rows, other.plan.of_members(rows))
        self.moves[rows] = other.moves[rows]


@dataclass(frozen=True)
class Search:
    """That of one sample. `last` has the amplitudes (members, inputs) until now."""

    planner: Planner
    aims: Aims
    objective: Objective
    last: Array
    step_max: float  # of each input
    settled_change: float
    caps: Array  # (members, inputs), on the size of each amplitude

    def limits(self, moves: Array, rows: Indices) -> tuple[Array, Array]:
        """Return the bounds that the actuator, rate limits and caps set for these members."""
        actuator = self.planner.simulator.actuator
        before = np.concatenate([self.last[rows, None], moves[:, :-1]], axis=1)
        caps = self.caps[rows, None]
        ends = (before - self.step_max, before + self.step_max)
        low, high = (actuator.clip(np.minimum(np.maximum(end, -caps), caps)) for end in ends)
        return low, high

    def beaten(self, plan: Plan, rival: Plan, rows: Indices) -> Indices:
        """Return those of these members for whom the rival plan has the lower loss."""
        if not len(rows):
            return rows
        planner = self.planner.of_members(rows)
        objective = self.objective.at(rows)
        own, rivals = (
            planner.linearise(x.of_members(rows)).losses(objective) for x in (plan, rival)
        )
        return rows[rivals < own]

    def improved(self, start: Plan, iterations: int) -> Found:
        """Return what so many steps make of a plan, at most. The last is taken on trust.

        A step that made matters worse is shortened, and so are those after it. That member then
        gets more steps, and none on trust.
        """
        planner = self.planner
        rows = np.arange(len(self.last))  # whose plans have not settled
        found = Found(start.of_members(rows), start.moves.copy())
        best = start.of_members(rows)
        least_loss = np.full(len(rows), np.inf)
        reach = np.full((len(rows), 1, 1), np.inf)  # of a step, in the sizes of the amplitudes
        for iteration in range(EXTRA_EFFORT * iterations):
            plan = found.plan.of_members(rows)
            if planner.laws is None:
                plan = plan._replace(moves=plan.moves.clip(*self.limits(plan.moves, rows)))
            prediction = planner.of_members(rows).linearise(plan)
            before = prediction.plan.moves
            low, high = self.limits(before, rows)
            sizes = planner.sizes_of(before)
            near = [(before + side * reach[rows] * sizes).clip(low, high) for side in (-1, 1)]
            faded = self.aims.faded(self.objective, rows, planner, prediction)
            after, losses = planner.step(prediction, faded, *near)

            loss, foreseen = losses.T
            change = np.abs(after - before) / np.maximum(sizes, planner.sizes_of(after))
            is_moving = change.max(axis=(1, 2)) >= self.settled_change
            tolerated = _TOLERATED_RISE * least_loss[rows]
            is_best = loss <= tolerated
            will_be_best = foreseen <= tolerated
            # A slight fault at a steep barrier is no setback, if a slight step mends it.
            is_worse = ~is_best & (is_moving | ~will_be_best)
            is_gaining = foreseen < (1 - _LEAST_GAIN) * loss
            if iteration == 0 and iterations > 1:
                revived = self.aims.revived(prediction, planner, self.objective)
                after = np.where(revived != before, revived.clip(low, high), after)
                is_gaining |= (revived != before).any(axis=(1, 2))
            found.moves[rows] = after
            found.plan.put(rows, planner.plan_for(after, prediction))
            best.put(rows[is_best], prediction.plan.of_members(is_best))
            least_loss[rows[is_best]] = loss[is_best]
            reach[rows] *= 2

            if is_worse.any():
                worse = rows[is_worse]
                kept = best.of_members(worse)
                shorter = _SHORTENING * (plan.moves[is_worse] - kept.moves)
                found.plan.put(worse, kept._replace(moves=kept.moves + shorter))
                reach[worse, 0, 0] = np.abs(shorter / planner.sizes_of(kept.moves)).max(axis=(1, 2))
            has_steps = np.isfinite(reach[rows, 0, 0]) | (iteration + 1 < iterations)
            rows = rows[has_steps & (is_worse | (is_gaining & is_moving))]
            if not len(rows):
                break

        wary = np.flatnonzero(np.isfinite(reach))
        if len(wary):
            found.moves[wary] = best.moves[wary].clip(*self.limits(best.moves[wary], wary))
            found.plan.put(wary, Plan(found.moves[wary], best.states[wary]))
        return found
