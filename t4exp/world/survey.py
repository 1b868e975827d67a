"""Constant amplitudes that show what a plant's inputs can do together."""

from itertools import product

import numpy as np

from t4exp.settings import Array, Pair
from t4exp.world.simulator import Simulator

_MIXTURES_FOR_EACH_INPUT = 48
_EVEN_SHARES = np.linspace(0, 1, 101)


def tried_amplitudes(simulator: Simulator, shares: Array) -> Array:
    """Return amplitudes (rows, inputs) at these shares of each range, which count from its rest.

    Several inputs first rise together. Then come the corners of their ranges, and even mixtures.
    """
    inputs = len(simulator.plant.inputs)
    actuators = [simulator.actuator.of_pair(Pair(input=index)) for index in range(inputs)]
    if inputs == 1:
        return actuators[0].spread(shares)[:, None]

    def at(places: Array, shares: Array) -> Array:
        """Places from 0 to 1 go through each input's own row of amplitudes."""
        rows = [actuator.spread(shares) for actuator in actuators]
        pairs = zip(places.T, rows, strict=True)
        return np.column_stack([np.quantile(row, own) for own, row in pairs])

    together = np.tile(np.linspace(0, 1, len(shares))[:, None], inputs)
    corners = np.array(list(product((0.0, 1.0), repeat=inputs)))
    mixtures = _kronecker_points(_MIXTURES_FOR_EACH_INPUT * inputs, inputs)
    in_order = at(np.vstack([together, corners, mixtures[::3]]), shares)
    return np.vstack([in_order, at(mixtures, _EVEN_SHARES)])


def _kronecker_points(count: int, dimensions: int) -> Array:
    """Evenly spread points in the unit cube: multiples of the square roots of primes, modulo 1."""
    primes = np.array([2, 3, 5, 7, 11, 13, 17, 19])[:dimensions]
    return np.outer(np.arange(1, count + 1), np.sqrt(primes)) % 1
