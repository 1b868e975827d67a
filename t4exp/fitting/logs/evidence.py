"""What each culture's readings say of its own parameters, in a linear mixed model.

A culture's parameters are the shared ones plus its effects, which are independent and normal:
Laird and Ware, "Random-Effects Models for Longitudinal Data" (1982). All is in coordinates, with a
row for each fitted name, and a spread is the effects' covariance.
"""

from typing import NamedTuple

import numpy as np

from t4exp.settings import Array, Mask


class Evidence(NamedTuple):
    """It is taken where the shared parameters now stand, and the effects are 0."""

    informations: Array  # Fisher's: (cultures, names, names)
    scores: Array  # minus the gradient of the cost: (cultures, names)
    prior_precision: Array  # of the shared parameters
    prior_score: Array

    def shifted(self, shift: Array) -> "Evidence":
        """Return it as it would be with the shared parameters moved by this much."""
        return self._replace(
            scores=self.scores - self.informations @ shift,
            prior_score=self.prior_score - self.prior_precision @ shift,
        )

    def effects(self, spread: Array) -> tuple[Array, Array]:
        """Return the mean of each culture's effects, and their covariance."""
        left = np.linalg.solve(np.eye(len(spread)) + spread @ self.informations, spread[None])
        return (left @ self.scores[..., None])[..., 0], left

    def of_shared(self, spread: Array) -> "Evidence":
        """Return what each culture says of the shared parameters, with its effects summed out."""
        effects, _ = self.effects(spread)
        return self._replace(
            informations=marginal_informations(self.informations, spread),
            scores=self.scores - (self.informations @ effects[..., None])[..., 0],
        )

    def shared(self, spread: Array) -> tuple[Array, Array]:
        """Return the likeliest shift of the shared parameters, and their covariance."""
        own = self.of_shared(spread)
        covariance = np.linalg.inv(own.informations.sum(axis=0) + self.prior_precision)
        covariance = (covariance + covariance.T) / 2
        return covariance @ (own.scores.sum(axis=0) + self.prior_score), covariance

    def gain(self, spread: Array) -> float:
        """Return by how much this spread raises the log-likelihood."""
        effects, _ = self.effects(spread)
        _, logarithms = np.linalg.slogdet(np.eye(len(spread)) + spread @ self.informations)
        return float((effects * self.scores).sum() - logarithms.sum()) / 2

    def restricted_gain(self, spread: Array) -> float:
        """Return the same with the shared parameters summed out too, as REML has it."""
        shift, covariance = self.shared(spread)
        _, logarithm = np.linalg.slogdet(covariance)
        return self.gain(spread) + float(shift @ np.linalg.solve(covariance, shift) + logarithm) / 2

    def likeliest_spread(self, differs: Mask) -> Array:
        """Return the spread in these names that has the largest restricted gain."""
        from scipy.optimize import minimize

        def spread_of(logarithms: Array) -> Array:
            variances = np.zeros(len(differs))
            variances[differs] = np.exp(logarithms)
            return np.diag(variances)

        def cost(logarithms: Array) -> tuple[float, Array]:
            spread = spread_of(logarithms)
            shift, covariance = self.shared(spread)
            own = self.shifted(shift).of_shared(spread)
            expected = own.informations - own.informations @ covariance @ own.informations
            slopes = (own.scores**2).sum(axis=0) - np.einsum("cii->i", expected)
            return -self.restricted_gain(spread), -(slopes * np.diag(spread))[differs] / 2

        if not differs.any():
            return spread_of(np.empty(0))
        start = np.full(differs.sum(), np.log(0.1**2))
        bounds = [(np.log(1e-5**2), np.log(100.0**2))] * len(start)
        # With a quiet sensor the gain is huge, so only its slope can say when to stop.
        ends = {"ftol": 0.0, "gtol": 1e-3}
        return spread_of(minimize(cost, start, jac=True, bounds=bounds, options=ends).x)


def marginal_informations(informations: Array, spread: Array) -> Array:
    """Return what informations on a culture's own parameters say of the shared ones."""
    return np.linalg.solve(np.eye(len(spread)) + informations @ spread, informations)
