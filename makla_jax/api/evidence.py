"""`log_evidence`: the log of a model's marginal likelihood, from the draws of a run."""

import dataclasses

import numpy as np

from makla_jax.api.finished import (
    MOST_NUMBERS,
    check_result,
    locate_modes,
    pull_back,
    split_draws,
    why_no_bound,
)
from makla_jax.api.model import flat_positions, open_density
from makla_jax.base.checks import warn
from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem, is_void
from makla_jax.base.pytrees import Layout
from makla_jax.base.types import Devices, KeyLike
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.precision import in_model_precision
from makla_jax.engine.recognition import has_logdensities
from makla_jax.estimators.bridge import Bridge, bridge
from makla_jax.estimators.student import Student, fit_student
from makla_jax.kernels.jumps import Chart
from makla_jax.report.result import Result

# The share of the chains to which the laws are fitted. The bridge uses the others.
_FITTING_SHARE = 1 / 3
# A fit takes at most this many draws, or this many for each coordinate if that is more.
_FITTING_DRAWS, _FITTING_DRAWS_PER_COORDINATE = 4000, 6
# The laws are drawn from in batches of this size, until the error is small enough.
_BATCH, _ENOUGH_ERROR = 4096, 0.02
# The fit and the batches may each spend this share of the run's gradients.
_BUDGET_SHARE = 0.25
# The error is about the overlap to the power -1/2. Below this count it is no longer near normal.
_LEAST_OVERLAP = 25
_FEWEST_DRAWS = 20
# On a normal target the fit is exact, but its linear algebra may lose half its digits.
_LEAST_ERROR = 1e-6


@dataclasses.dataclass(frozen=True)
class LogEvidence:
    """The log of the integral of a density: for a model, its log marginal likelihood.

    Attributes:
        value: The estimate, in natural logarithms.
        standard_error: Its Monte Carlo error, with an allowance for the typical effect of the run's
            own distance from the posterior. With a good overlap, the worst effect is about
            `epsilon`.
        problems: Reasons not to trust the two, each a `Problem`.
        num_gradients: The evaluations of the model that it took.
    """

    value: float
    standard_error: float
    problems: tuple[Problem, ...]
    num_gradients: int

    @property
    def is_reliable(self) -> bool:
        """Whether the run had a bound, the overlap was good, and no prior was found improper."""
        return not is_void(self.problems)

    def __repr__(self) -> str:
        kinds = ", ".join(problem.kind for problem in self.problems)
        verdict = "" if self.is_reliable else f"; NOT reliable: {kinds}"
        return f"LogEvidence({self.value:.3f} ± {self.standard_error:.2g}{verdict})"


@in_model_precision
def log_evidence(rng_key: KeyLike, result: Result, *, devices: Devices = None) -> LogEvidence:
    """Estimate a model's log marginal likelihood by bridge sampling, with a standard error.

    A law is fitted to some of the chains, in the sampler's own coordinates and one for each mode,
    and bridged to the other chains. If the answer is not reliable, a warning says why.

    Args:
        rng_key: A JAX key or an integer seed.
        result: From `sample`, or from `load(path, like=target)`. A plain log density must hold
            every constant of its prior and its likelihood.
        devices: As for `run_chains`.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> result = mj.sample(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(2))
        >>> found = mj.log_evidence(1, result)
        >>> round(found.value, 2), found.is_reliable  # the log of 2π
        (1.84, True)
    """
    generator = Stream.from_key(rng_key).child("log_evidence").generator()
    check_result(result)
    if result.target is None:
        raise ValueError(
            "`log_evidence` needs the model, which no file or pickle holds. Attach it with "
            "load(path, like=target) or dataclasses.replace(result, target=target)."
        )
    logdensities = np.asarray(result.sample_stats["logdensity"])
    if logdensities.size < _FEWEST_DRAWS:
        raise ValueError(f"`result` has only {logdensities.size} draws. Take more with `extend`.")
    layout = Layout.of(result.positions, batch_ndim=2)
    positions = flat_positions(result).reshape(-1, layout.dimension)
    most = max(MOST_NUMBERS // layout.dimension, _BATCH)
    fitting, bridging = split_draws(logdensities.shape, _FITTING_SHARE, most, generator)
    logdensities = logdensities.ravel()
    budget = max(int(_BUDGET_SHARE * sum(result.num_gradients.values())), _FEWEST_DRAWS)
    wanted = max(_FITTING_DRAWS, _FITTING_DRAWS_PER_COORDINATE * layout.dimension)
    fitting = fitting.ravel()[:: -(-fitting.size // min(wanted, budget))]

    with open_density(result.target, layout, result.num_chains, devices) as density:
        if not has_logdensities(density, positions, logdensities):
            raise ValueError(
                "`result.target` is not the model that made these draws: its log density at them "
                "is another. If its data have changed, sample again."
            )
        law = _fit_mixture(density, result.tuning.charts, positions[fitting])
        of_chains = logdensities[bridging.ravel()] - law.logdensity(positions[bridging.ravel()])
        # Where a map overflows at a chain's draw, the law never goes.
        of_chains[np.isnan(of_chains)] = np.inf
        found = _bridge_until_enough(
            density, generator, law, of_chains.reshape(bridging.shape), budget, result.epsilon
        )

    problems = _find_problems(result, found)
    for problem in problems:
        warn(f"The evidence is not reliable. {problem.message}")
    # The constants of a long sum round alike at every point, so no spread shows their error.
    rounding = np.finfo(layout.dtype).eps * np.abs(logdensities).mean(dtype=float)
    error = max(float(np.hypot(found.standard_error, rounding)), _LEAST_ERROR)
    excess = result.target.log_excess() if result.target.log_excess else 0.0
    return LogEvidence(found.value - excess, error, problems, density.num_gradients)


@dataclasses.dataclass(frozen=True)
class _Mixture:
    """One law for each mode, in that mode's coordinates.

    A draw counts only inside its own mode's region, and the regions do not overlap. So the whole is
    a bridge on pairs of a mode and a point, where the target is 0 unless the two belong together.
    """

    charts: tuple[Chart, ...]
    laws: list[Student]
    weights: np.ndarray

    def logdensity(self, positions: np.ndarray) -> np.ndarray:
        """That of each flat position and its own mode, in the user's coordinates."""
        modes, found = locate_modes(self.charts, positions), np.empty(len(positions))
        for mode in np.unique(modes):
            points, log_det, _ = pull_back(self.charts[mode], positions[modes == mode])
            own = self.laws[mode].logdensity(points)
            found[modes == mode] = np.log(self.weights[mode]) + own - log_det
        return found

    def log_ratios(
        self, density: BatchedDensity, generator: np.random.Generator, count: int
    ) -> np.ndarray:
        """log(target / mixture) at new draws from the mixture."""
        counts = generator.multinomial(count, self.weights)
        with np.errstate(all="ignore"):
            parts = [
                chart.forward(law.draw(generator, size))
                for chart, law, size in zip(self.charts, self.laws, counts, strict=True)
                if size
            ]
            positions = np.concatenate(parts).astype(density.layout.dtype)
            modes = np.repeat(np.arange(len(counts)), counts)
            is_inside = np.isfinite(positions).all(axis=1)
            is_inside &= locate_modes(self.charts, positions) == modes
            ratios = np.full(count, -np.inf)
            if is_inside.any():
                inside = positions[is_inside]
                ratios[is_inside] = density.logdensities(inside) - self.logdensity(inside)
        # The chains too take a point with no finite density to be outside the support.
        return np.where(np.isfinite(ratios), ratios, -np.inf)


def _fit_mixture(
    density: BatchedDensity, charts: tuple[Chart, ...], positions: np.ndarray
) -> _Mixture:
    logdensities, gradients = density.evaluate(positions)
    modes, laws = locate_modes(charts, positions), []
    for mode, chart in enumerate(charts):
        rows = modes == mode
        points, log_det, pulled = pull_back(chart, positions[rows], gradients[rows])
        laws.append(fit_student(points, logdensities[rows] + log_det, pulled))
    # A mode that these chains missed keeps a small weight, since the others may visit it.
    counts = np.bincount(modes, minlength=len(charts)) + 1
    return _Mixture(charts, laws, counts / counts.sum())


def _bridge_until_enough(
    density: BatchedDensity,
    generator: np.random.Generator,
    law: _Mixture,
    of_chains: np.ndarray,
    budget: int,
    epsilon: float,
) -> Bridge:
    batches: list[np.ndarray] = []
    while True:
        batches.append(law.log_ratios(density, generator, min(_BATCH, budget)))
        budget -= len(batches[-1])
        found = bridge(of_chains, np.concatenate(batches), epsilon)
        if found.standard_error <= _ENOUGH_ERROR or not budget:
            return found


def _find_problems(result: Result, found: Bridge) -> tuple[Problem, ...]:
    problems = []
    if result.mixing_time is None:
        message = (
            f"{why_no_bound(result)}, so its draws may miss part of the posterior, and the "
            "estimate would miss it too. Mend what the run's warnings name."
        )
        problems.append(Problem("no_bound", message, True))
    if result.target is not None and (names := result.target.improper_priors):
        message = (
            f"The prior of {', '.join(map(repr, names))} does not integrate to 1: it is "
            "improper, masked, cut short by a transform, or wrongly normalised in this version of "
            "its library. The value is off by that prior's constant. Use a proper prior, or "
            "compare only models that share this one."
        )
        problems.append(Problem("improper_prior", message, True))
    if not (found.overlap >= _LEAST_OVERLAP and found.standard_error <= _LEAST_OVERLAP**-0.5):
        message = (
            f"The draws overlap poorly with the law that was fitted to them: about "
            f"{found.overlap:.0f} independent draws lie in both, so the value and its error may be "
            "far off. Take more draws with `extend`, or sample with `reparameterize=True`."
        )
        problems.append(Problem("poor_overlap", message, True))
    return tuple(problems)
