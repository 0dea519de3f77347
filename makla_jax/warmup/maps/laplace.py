"""Laplace's approximation to the other coordinates given the scales, at many scales at once."""

from typing import NamedTuple

import numpy as np

from makla_jax.engine.density import BatchedDensity
from makla_jax.warmup.maps.elimination import Elimination, Factors, color
from makla_jax.warmup.maps.scales import Scales
from makla_jax.warmup.maps.sparsity import Sparsity

# A difference of gradients spans this share of a conditional sd, by the bytes of a number. Longer
# ones are biased by skew, and shorter ones are lost in rounding.
_DIFFERENCE = {4: 0.05, 8: 1e-3}
# A move must also be this many times the spacing of the numbers to which it is added.
_ROUNDINGS = 64
# Newton's method stops when its next step would add this much to the log density, plus so much for
# each coordinate. That step is still taken, unchecked.
_LEAST_GAIN, _GAIN_PER_COORDINATE = 0.05, 1e-4
# Where the conditional is normal, long differences are exact, and so is a step of this gain.
_NORMAL_DIFFERENCE, _NORMAL_GAIN = 30.0, 1e3
# The multiples of Newton's step that are tried. On the steep side of an exponential it falls short.
_LENGTHS = np.array([3.0, 1.0, 0.3, 0.03])


class Laplace(NamedTuple):
    """With one row for each value of the scales.

    Attributes:
        modes: The scales, with the other coordinates at their mode.
        curvatures: The diagonal of the precision there.
        scales: The diagonal of S in its factors.
        coefficients: The entries of C.
        log_marginals: The log density of the scales, or -∞ where no mode was found.
    """

    modes: np.ndarray
    curvatures: np.ndarray
    scales: np.ndarray
    coefficients: np.ndarray
    log_marginals: np.ndarray


class Newton:
    """Finds modes given the scales. Each iteration takes all its Hessians in one batch.

    Attributes:
        num_colors: The gradients that one Hessian costs.
    """

    def __init__(
        self,
        density: BatchedDensity,
        generator: np.random.Generator,
        scales: Scales,
        sparsity: Sparsity,
        elimination: Elimination,
    ) -> None:
        self.density, self.scales, self.sums = density, scales.coordinates, sparsity.sums
        self.elimination, self._is_normal = elimination, scales.leave_normal
        self._colors, is_hub = color(sparsity.neighbours)
        self.num_colors = int(self._colors.max()) + 1
        # Moves of either sign keep the bias of the differences from adding up.
        self._signs = generator.choice([-1.0, 1.0], len(is_hub))
        self._signs[self.scales] = 0
        rows, columns = elimination.pattern.rows, elimination.pattern.columns
        is_real = sparsity.neighbours[rows, columns] if len(rows) else []
        self._real = np.flatnonzero(is_real)
        rows, columns = rows[self._real], columns[self._real]
        self._read, self._moved = np.where(is_hub[rows], (columns, rows), (rows, columns))

    def solve(self, starts: np.ndarray, curvatures: np.ndarray, num_iterations: int) -> Laplace:
        """From starts that hold the scales, and guesses of the diagonal of the precision."""
        count, dimension = starts.shape
        coefficients = np.zeros((count, len(self.elimination.pattern.rows)))
        found = Laplace(
            starts.copy(), curvatures.copy(), np.ones_like(starts), coefficients, np.zeros(count)
        )
        found.log_marginals[:], lanes = -np.inf, np.arange(count)
        least = _NORMAL_GAIN if self._is_normal else _LEAST_GAIN + _GAIN_PER_COORDINATE * dimension
        for _ in range(num_iterations):
            heights, gradients, diagonal, entries = self._measure(
                found.modes[lanes], found.curvatures[lanes]
            )
            factors = self.elimination.factorize(diagonal, entries)
            moves, gains, log_volumes = self._step(factors, gradients)
            marginals = heights + gains + log_volumes
            is_done = (gains < least) & factors.is_definite & np.isfinite(marginals)
            found.curvatures[lanes] = np.abs(diagonal.T)
            parts = factors.scales.T, factors.coefficients.T, marginals
            for whole, part in zip(found[2:], parts, strict=True):
                whole[lanes[is_done]] = part[is_done]
            found.modes[lanes[is_done]] += moves.T[is_done]
            is_open = (gains >= least) & np.isfinite(marginals)
            # The last few lanes are mostly far out, and not worth another batch.
            if is_open.sum() <= count // 16:
                break
            lanes, moves, heights = lanes[is_open], moves.T[is_open], heights[is_open]
            lengths = self._search_line(found.modes[lanes], moves, heights)
            found.modes[lanes] += lengths[:, None] * moves
            if not len(lanes := lanes[lengths > 0]):
                break
        return found

    def _search_line(
        self, starts: np.ndarray, moves: np.ndarray, heights: np.ndarray
    ) -> np.ndarray:
        """The best of a few multiples of each move, or 0 if none gains anything."""
        if self._is_normal:
            return np.ones(len(starts))
        trials = starts + _LENGTHS[:, None, None] * moves
        found = self.density.logdensities(trials.reshape(-1, starts.shape[1]))
        gains = np.nan_to_num(found.reshape(len(_LENGTHS), -1) - heights, nan=-1, posinf=-1)
        return _LENGTHS[gains.argmax(axis=0)] * (gains.max(axis=0) > 0)

    def whitened_sums(self, scales: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The weights of the sums in terms of the unit normals u, as (sum, coordinate, lane)."""
        pattern, whitened = self.elimination.pattern, np.empty((len(self.sums), *scales.shape))
        for index, weights in enumerate(self.sums):
            tiled = np.broadcast_to(weights[:, None], scales.shape)
            whitened[index] = scales * pattern.solve_transposed(coefficients, tiled)
        return whitened

    def _measure(self, positions: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, ...]:
        """Log densities; and with the lanes last, gradients and the precision's sparse part."""
        dtype, (count, dimension) = self.density.layout.dtype, positions.shape
        here, everyone = positions.astype(dtype), np.arange(dimension)
        length = _NORMAL_DIFFERENCE if self._is_normal else _DIFFERENCE[dtype.itemsize]
        steps = np.fmax(length * curvatures**-0.5, _ROUNDINGS * np.spacing(np.abs(here)))
        moved = (here + self._signs * steps).astype(dtype)
        is_moved = self._colors == np.arange(-1, self.num_colors)[:, None, None]
        values, gradients = self.density.evaluate(
            np.where(is_moved, moved, here).reshape(-1, dimension)
        )
        gradients = gradients.reshape(-1, count, dimension)
        changes, steps = gradients[0] - gradients[1:], (moved - here).astype(float)
        if len(self.sums):
            changes = changes - (np.where(is_moved[1:], steps, 0) @ self.sums.T) @ self.sums
        steps = np.ascontiguousarray(steps.T)
        diagonal = changes[self._colors, :, everyone] / steps
        # Where the density is straight, as between two kinks, the last curvature stands.
        diagonal = np.where(diagonal == 0, curvatures.T, diagonal)
        entries = np.zeros((len(self.elimination.pattern.rows), count))
        entries[self._real] = changes[self._colors[self._moved], :, self._read] / steps[self._moved]
        gradient = gradients[0].T.astype(float, order="C")
        diagonal[self.scales], gradient[self.scales] = 1, 0
        return values[:count].astype(float), gradient, diagonal, entries

    def _step(self, factors: Factors, gradients: np.ndarray) -> tuple[np.ndarray, ...]:
        """Newton's move, what it would gain, and the log volume of the normal law."""
        pattern, (scales, coefficients, _) = self.elimination.pattern, factors
        force = move = scales * pattern.solve_transposed(coefficients, gradients)
        log_volume = np.log(scales).sum(axis=0)
        if len(self.sums):
            # Woodbury's identity puts the sums back.
            sums = np.nan_to_num(self.whitened_sums(scales, coefficients))
            inner = np.eye(len(sums)) + np.einsum("adl,bdl->lab", sums, sums)
            along = np.linalg.solve(inner, np.einsum("adl,dl->la", sums, force)[..., None])
            move = force - np.einsum("adl,la->dl", sums, along[..., 0])
            log_volume -= np.linalg.slogdet(inner)[1] / 2
        gain = np.sum(force * move, axis=0) / 2
        return pattern.solve(coefficients, scales * move), gain, log_volume
