"""Preconditioners: a factor C of the estimated covariance CCᵀ. Chains move in C⁻¹x."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from makla_jax.base.checks import as_real_array, is_traced
from makla_jax.base.memory import require_memory
from makla_jax.base.pytrees import pytree_dataclass
from makla_jax.base.types import Array
from makla_jax.io.registry import saved_as


@saved_as("no_preconditioner")
@pytree_dataclass
class Preconditioner:
    """The identity, and the interface of the others. Vectors lie along the last axis."""

    def color(self, whitened: Array) -> Any:
        """C times a whitened displacement."""
        return whitened

    def whiten(self, displacement: Array) -> Any:
        """C⁻¹ times a displacement."""
        return displacement

    def whiten_gradient(self, gradient: Array) -> Any:
        """Cᵀ times a gradient."""
        return gradient

    @property
    def dimension(self) -> int | None:
        return None

    def log_volume(self) -> float:
        """log |det C|, on the host."""
        return 0.0

    def describe(self) -> str:
        return "none"

    def check_dimension(self, dimension: int) -> None:
        if self.dimension not in (None, dimension):
            raise ValueError(
                f"`inverse_mass_matrix` is for {self.dimension} coordinates, but the position has "
                f"{dimension}. Give it shape ({dimension},) or ({dimension}, {dimension})."
            )


@saved_as("diagonal")
@pytree_dataclass
class Diagonal(Preconditioner):
    scales: Array

    def color(self, whitened: Array) -> Any:
        return whitened * self.scales.astype(whitened.dtype)

    def whiten(self, displacement: Array) -> Any:
        return displacement / self.scales.astype(displacement.dtype)

    def whiten_gradient(self, gradient: Array) -> Any:
        return self.color(gradient)

    @property
    def dimension(self) -> int:
        return self.scales.shape[0]

    def log_volume(self) -> float:
        return float(np.log(self.scales).sum())

    def describe(self) -> str:
        return "diagonal"


@saved_as("dense")
@pytree_dataclass
class Dense(Preconditioner):
    factor: Array
    inverse_factor: Array

    def color(self, whitened: Array) -> Any:
        return _multiply(whitened, self.factor.T)

    def whiten(self, displacement: Array) -> Any:
        return _multiply(displacement, self.inverse_factor.T)

    def whiten_gradient(self, gradient: Array) -> Any:
        return _multiply(gradient, self.factor)

    @property
    def dimension(self) -> int:
        return self.factor.shape[0]

    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    def describe(self) -> str:
        return "dense"


@saved_as("low_rank")
@pytree_dataclass
class LowRank(Preconditioner):
    """C = diag(scales) (I + B diag(stretches - 1) Bᵀ), where B has orthonormal columns."""

    scales: Array
    basis: Array
    stretches: Array

    def color(self, whitened: Array) -> Any:
        return self._stretch(whitened, self.stretches) * self.scales.astype(whitened.dtype)

    def whiten(self, displacement: Array) -> Any:
        scaled = displacement / self.scales.astype(displacement.dtype)
        return self._stretch(scaled, 1 / self.stretches)

    def whiten_gradient(self, gradient: Array) -> Any:
        return self._stretch(gradient * self.scales.astype(gradient.dtype), self.stretches)

    def _stretch(self, vector: Array, stretches: Array) -> Any:
        if not len(stretches):
            return vector
        along = _multiply(vector, self.basis) * (stretches - 1).astype(vector.dtype)
        return vector + _multiply(along, self.basis.T)

    @property
    def dimension(self) -> int:
        return self.scales.shape[0]

    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def describe(self) -> str:
        rank = self.basis.shape[1]
        return f"diagonal plus rank {rank}" if rank else "diagonal"


# Variances, a covariance matrix, another kernel's preconditioner, or none.
InverseMassMatrix = Array | Sequence[float] | Sequence[Sequence[float]] | Preconditioner | None


def as_preconditioner(inverse_mass_matrix: InverseMassMatrix) -> Preconditioner:
    """The preconditioner for `None`, a vector of variances or a covariance matrix."""
    if inverse_mass_matrix is None:
        return Preconditioner()
    if isinstance(inverse_mass_matrix, Preconditioner):
        return inverse_mass_matrix
    traced = is_traced(inverse_mass_matrix)
    shape: tuple[int, ...] = getattr(inverse_mass_matrix, "shape", ())
    if len(shape) == 2:
        require_memory(
            5 * 8 * shape[0] * shape[1],
            f"Factorising an `inverse_mass_matrix` of shape {shape}",
            "Pass its diagonal as a vector instead.",
        )
    matrix = as_real_array(
        inverse_mass_matrix,
        "`inverse_mass_matrix` must be one real array over the flattened position",
    )
    if matrix.ndim not in (1, 2) or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError(
            "`inverse_mass_matrix` must be a vector of variances or a square covariance matrix "
            f"over the flattened position, but has shape {matrix.shape}."
        )
    if not traced:
        return _factorize(np.asarray(matrix, np.float64))
    if matrix.ndim == 1:
        return Diagonal(jnp.sqrt(matrix))
    factor = jnp.linalg.cholesky(matrix)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return Dense(factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True))


def _factorize(matrix: np.ndarray) -> Preconditioner:
    problem = "`inverse_mass_matrix` must be symmetric and positive definite, but"
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    if not (np.isfinite(matrix).all() and (variances > 0).all()):
        raise ValueError(f"{problem} has an entry that is not finite or a variance of 0 or less.")
    scales = np.sqrt(variances)
    if matrix.ndim == 1:
        return Diagonal(scales)
    if (np.abs(matrix - matrix.T) > 1e-3 * np.outer(scales, scales)).any():
        raise ValueError(f"{problem} is not symmetric. Pass a covariance, not its factor.")
    try:
        factor = np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"{problem} is not positive definite. Add to its diagonal.") from error
    return Dense(factor, scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True))


def _multiply(vectors: Array, matrix: Array) -> Any:
    if isinstance(vectors, np.ndarray):
        return vectors @ np.asarray(matrix, vectors.dtype)
    # A rounded product would make the Verlet step irreversible, and so the filter inexact.
    return jnp.matmul(vectors, matrix.astype(vectors.dtype), precision="highest")
