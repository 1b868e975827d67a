"""Improves each member's plan by Gauss-Newton steps, until it settles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from t4exp.control.aims import Aims
from t4exp.control.loss import Objective
from t4exp.control.planner import Plan, Planner, Prediction
from t4exp.control.rates import RateLimits
from t4exp.settings import Array, Indices, Mask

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


class _Step(NamedTuple):
    """From the plan of `prediction` to `moves`. All else has an entry for each member."""

    prediction: Prediction
    moves: Array
    loss: Array  # before it
    foreseen_loss: Array
    is_moving: Mask
    is_gaining: Mask


@dataclass(frozen=True)
class Search:
    """That of one sample."""

    planner: Planner
    aims: Aims
    objective: Objective
    rates: RateLimits
    settled_change: float
    caps: Array  # (members, inputs), on the size of each amplitude

    def limits(self, moves: Array, rows: Indices) -> tuple[Array, Array]:
        """Return the bounds that the actuator, rate limits and caps set for these members."""
        return self._capped(self.rates.of_members(rows).around(moves), rows)

    def beaten(self, plan: Plan, rival: Plan, rows: Indices) -> Indices:
        """Return those of these members for whom the rival plan has the lower loss."""
        if not len(rows):
            return rows
        planner = self.planner.of_members(rows)
        objective = self.objective.at(rows)
        plans = (self._feasible(whole.of_members(rows), rows) for whole in (plan, rival))
        own, rivals = (planner.linearise(one).losses(objective) for one in plans)
        return rows[rivals < own]

    def improved(self, start: Plan, iterations: int) -> Found:
        """Return what so many steps make of a plan, at most. The last is taken on trust.

        A step that made matters worse is shortened, and so are those after it. That member then
        gets more steps, and none on trust.
        """
        rows = np.arange(len(self.caps))  # whose plans have not settled
        found = Found(start.of_members(rows), start.moves.copy())
        best = start.of_members(rows)
        least_loss = np.full(len(rows), np.inf)
        reach = np.full(len(rows), np.inf)  # of a step, in the sizes of the amplitudes
        for iteration in range(EXTRA_EFFORT * iterations):
            plan = self._feasible(found.plan.of_members(rows), rows)
            step = self._step(plan, rows, reach[rows], revives=iteration == 0 and iterations > 1)
            found.moves[rows] = step.moves
            found.plan.put(rows, self.planner.plan_for(step.moves, step.prediction))
            reach[rows] *= 2

            tolerated = _TOLERATED_RISE * least_loss[rows]
            is_best = step.loss <= tolerated
            best.put(rows[is_best], step.prediction.plan.of_members(is_best))
            least_loss[rows[is_best]] = step.loss[is_best]

            # A slight fault at a steep barrier is no setback, if a slight step mends it.
            will_be_best = step.foreseen_loss <= tolerated
            is_worse = ~is_best & (step.is_moving | ~will_be_best)
            if is_worse.any():
                worse = rows[is_worse]
                shorter, reach[worse] = self._shortened(
                    best.of_members(worse), plan.moves[is_worse]
                )
                found.plan.put(worse, shorter)

            has_steps = np.isfinite(reach[rows]) | (iteration + 1 < iterations)
            rows = rows[has_steps & (is_worse | (step.is_gaining & step.is_moving))]
            if not len(rows):
                break

        wary = np.flatnonzero(np.isfinite(reach))
        if len(wary):
            found.moves[wary] = best.moves[wary].clip(*self.limits(best.moves[wary], wary))
            found.plan.put(wary, Plan(found.moves[wary], best.states[wary]))
        return found

    def _feasible(self, plan: Plan, rows: Indices) -> Plan:
        """The plan within its limits, move after move. Under feedback the prediction sees to it."""
        if self.planner.laws:
            return plan
        for _ in self.planner.windows:
            moves = plan.moves.clip(*self.limits(plan.moves, rows))
            if np.array_equal(moves, plan.moves):
                break
            plan = plan._replace(moves=moves)
        return plan

    def _capped(self, ends: tuple[Array, Array], rows: Indices) -> tuple[Array, Array]:
        actuator = self.planner.simulator.actuator
        caps = self.caps[rows, None]
        low, high = (actuator.clip(np.minimum(np.maximum(end, -caps), caps)) for end in ends)
        return low, high

    def _step(self, plan: Plan, rows: Indices, reach: Array, revives: bool) -> _Step:
        planner = self.planner
        prediction = planner.of_members(rows).linearise(plan)
        before = prediction.plan.moves
        low, high = self._capped(self.rates.of_members(rows).outermost(), rows)
        sizes = planner.sizes_of(before)
        longest = reach[:, None, None] * sizes
        near = [end.clip(low, high) for end in (before - longest, before + longest)]
        faded = self.aims.faded(self.objective, rows, planner, prediction)
        after, losses = planner.step(prediction, faded, *near)

        loss, foreseen_loss = losses.T
        change = np.abs(after - before) / np.maximum(sizes, planner.sizes_of(after))
        is_moving = change.max(axis=(1, 2)) >= self.settled_change
        is_gaining = foreseen_loss < (1 - _LEAST_GAIN) * loss
        if revives:
            revived = self.aims.revived(prediction, planner, self.objective)
            after = np.where(revived != before, revived.clip(low, high), after)
            is_gaining |= (revived != before).any(axis=(1, 2))
        return _Step(prediction, after, loss, foreseen_loss, is_moving, is_gaining)

    def _shortened(self, best: Plan, worse_moves: Array) -> tuple[Plan, Array]:
        """The plan a part of the way from the best to the worse one, and that step's reach."""
        step = _SHORTENING * (worse_moves - best.moves)
        reach = np.abs(step / self.planner.sizes_of(best.moves)).max(axis=(1, 2))
        return best._replace(moves=best.moves + step), reach
