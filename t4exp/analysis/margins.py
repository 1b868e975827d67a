"""A linear model under a linear law: the loop, its frequency response and its margins."""

from typing import NamedTuple

import numpy as np

from t4exp.analysis.laws import Law
from t4exp.settings import Array
from t4exp.world.linear import LinearModel, spectral_radius

# In radians for each step, up to the Nyquist frequency.
_ANGLES = np.union1d(np.geomspace(1e-7, np.pi, 2000)[:-1], np.linspace(0, np.pi, 1001)[1:])
_LEAST_FACTOR = 1e-6  # on the gain; a smaller one is an integrator's, and a larger rounding's
_JUST_BELOW = 0.99


class Margins(NamedTuple):
    """How far a loop is from instability. A margin is infinite where there is no limit.

    An unstable loop has a gain margin below 1 and a negative phase margin, or else none: NaN.
    """

    spectral_radius: float  # from one reading to the next
    gain_margin: float  # the factor by which the gain may rise
    lower_gain_margin: float  # and that to which it may fall
    phase_margin_deg: float
    delay_margin_h: float
    modulus_margin: float  # the least distance of the loop's response from -1


NO_MARGINS = Margins(*[np.nan] * len(Margins._fields))


class Loop(NamedTuple):
    """The loop, cut at the sensor: from the result that the controller gets to the next one."""

    a: Array
    b: Array
    c: Array

    def closed(self, factor: float = 1.0) -> Array:
        """Return the closed loop's transition matrix, with this factor on the gain."""
        return self.a + factor * np.outer(self.b, self.c)

    def response(self, angles: Array) -> Array:
        """Return the loop's gain L, with the sign of negative feedback."""
        return -frequency_response(*self, angles)

    def margins(self, step_h: float) -> Margins:
        """Return them for a loop whose readings lie so many hours apart."""
        radius = spectral_radius(self.closed())
        response = self.response(_ANGLES)
        factors = _critical_factors(response)
        with np.errstate(divide="ignore"):
            angles, crossing = _crossings(np.log(np.abs(response)), response)
        phases = np.angle(-crossing)
        if radius >= 1:
            lower = np.sort(factors[factors < 1])[::-1]
            cures = (own for own in lower if spectral_radius(self.closed(_JUST_BELOW * own)) < 1)
            cure = next(cures, np.nan)
            lacking_deg = np.degrees(phases[(phases < 0) & np.isfinite(cure)])
            return NO_MARGINS._replace(
                spectral_radius=radius,
                gain_margin=cure,
                phase_margin_deg=max(lacking_deg, default=np.nan),
            )
        return Margins(
            spectral_radius=radius,
            gain_margin=factors[factors > 1].min(initial=np.inf),
            lower_gain_margin=factors[factors < 1].max(initial=0.0),
            phase_margin_deg=np.degrees(np.abs(phases)).min(initial=np.inf),
            delay_margin_h=step_h * (phases % (2 * np.pi) / angles).min(initial=np.inf),
            modulus_margin=np.abs(1 + response).min(),
        )


def loop_of(model: LinearModel, law: Law, delay_windows: int = 0, read_every: int = 1) -> Loop:
    """Return the loop with results that come so many windows late, and so many apart.

    Its state is the plant's, then the levels whose results are awaited, then the law's memory.
    """
    width = len(model.a)
    # Each quantity is a row of weights on the loop's state and the result.
    rows = np.eye(width + delay_windows + len(law.read))
    state, awaited, memory_and_result = np.split(rows, [width, width + delay_windows])
    levels = np.vstack([model.c @ state, awaited])

    def step(matrix: Array) -> Array:
        *memory, amplitude = matrix @ memory_and_result
        next_state = model.a @ state + np.outer(model.b, amplitude)
        return np.vstack([next_state, levels[:-1], *memory])

    waiting = np.linalg.matrix_power(step(law.unread)[:, :-1], read_every - 1)
    whole = waiting @ step(law.read)
    return Loop(whole[:, :-1], whole[:, -1], levels[-1, :-1])


def frequency_response(a: Array, b: Array, c: Array, angles: Array) -> Array:
    """Return c·(zI - a)⁻¹·b on the unit circle, by back substitution in the Schur form."""
    from scipy.linalg import matrix_balance, schur

    if not len(a):
        return np.zeros(len(angles), complex)
    whole, _ = matrix_balance(np.block([[a, b[:, None]], [c, 0]]), permute=False)
    triangle, basis = schur(whole[:-1, :-1], output="complex")
    inputs = basis.conj().T @ whole[:-1, -1]
    z = np.exp(1j * angles)
    states = np.zeros((len(a), len(angles)), complex)
    for row in reversed(range(len(a))):
        from_later = triangle[row, row + 1 :] @ states[row + 1 :]
        states[row] = (inputs[row] + from_later) / (z - triangle[row, row])
    return whole[-1, :-1] @ basis @ states


def _critical_factors(response: Array) -> Array:
    """Those on the gain at which a pole reaches the unit circle: where L is real and negative."""
    _, crossing = _crossings(response.imag, response)
    real = np.concatenate([crossing, response[-1:]]).real
    if abs(response[0].imag) < abs(response[0].real) / 1000:  # No integrator turns it at 0.
        real = np.append(real, response[0].real)
    return -1 / real[(real < -_LEAST_FACTOR) & (real > -1 / _LEAST_FACTOR)]


def _crossings(values: Array, response: Array) -> tuple[Array, Array]:
    """The angles at which the values change sign, and the response there."""
    before = np.flatnonzero(values[:-1] * values[1:] < 0)
    shares = values[before] / (values[before] - values[before + 1])
    angles = _ANGLES[before] + shares * np.diff(_ANGLES)[before]
    return angles, response[before] + shares * np.diff(response)[before]
