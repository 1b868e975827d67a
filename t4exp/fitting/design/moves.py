"""The changes that an exchange tries at one block. Each takes and yields one input's amplitudes."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from t4exp.settings import Array

_LONGEST_RUN = 1 / 6  # of the blocks, which one change may set alike
_RELATIVE_SD = 0.25  # of a small change of an amplitude


def other_levels(
    amplitudes: Array, block: int, grid: Array, generator: Generator
) -> Iterator[Array]:
    """Yield other amplitudes for this block, for a run from it on, and for its plateau."""
    blocks = np.arange(len(amplitudes))
    here = amplitudes[block]

    def with_level(level: float, length: int) -> Array:
        return np.where((block <= blocks) & (blocks < block + length), level, amplitudes)

    levels = {grid[0], grid[-1], *amplitudes[max(block - 1, 0) : block + 2]}
    levels |= {generator.choice(grid), here * (1 + _RELATIVE_SD * generator.normal())}
    for level in sorted(levels):
        yield with_level(level, 1)

    run = int(generator.integers(2, max(3, round(_LONGEST_RUN * len(blocks)) + 1)))
    yield with_level(generator.choice(grid), run)

    plateau = int(np.argmax(np.append(amplitudes[block:], np.nan) != here))
    yield with_level(here * (1 + _RELATIVE_SD / 2 * generator.normal()), plateau)


def shifts(amplitudes: Array, block: int) -> Iterator[Array]:
    """Where a plateau begins at this block, yield all that follows a block sooner, and later."""
    if block == 0 or amplitudes[block - 1] != amplitudes[block]:
        yield np.append(np.delete(amplitudes, block), amplitudes[-1])
        yield np.insert(amplitudes, block, amplitudes[block])[:-1]


def transfers(amplitudes: Array, block: int, grid: Array, generator: Generator) -> Iterator[Array]:
    """Yield this block swapped with a few dosed ones, and filled up from them."""
    dosed = np.flatnonzero(amplitudes)
    if not len(dosed):
        return
    blocks = np.arange(len(amplitudes))
    here = amplitudes[block]
    room = grid[np.abs(grid).argmax()] - here
    weakest = dosed[np.abs(amplitudes[dosed]).argmin()]
    for other in {weakest, *generator.choice(dosed, 2)}:
        there = amplitudes[other]
        direction = np.where(blocks == block, 1.0, 0.0) - (blocks == other)
        yield amplitudes + (there - here) * direction
        yield amplitudes + min(there, room, key=abs) * direction
