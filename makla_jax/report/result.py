"""What `sample` returns."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any

from makla_jax.base.types import PathLike
from makla_jax.io.registry import saved_as
from makla_jax.io.values import write_value
from makla_jax.report.fields import LABELS, ResultFields
from makla_jax.report.inference_data import to_arviz
from makla_jax.report.migration import migrate_result
from makla_jax.report.pooling import pool
from makla_jax.report.summary import summarize, summarize_as_html, summarize_in_a_line


@saved_as("result", migrate_result)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(ResultFields):
    """Draws, and a measured bound on their distance from the target.

    Attributes:
        draws: The position's pytree, or the model's sites; NumPy arrays of (chain, draw, ...).
        mixing: As from `estimate_mixing`, for the kernel and the starts that made the draws.
        num_gradients: Summed over chains: those of the `"warmup"`, with its probes; of the steps
            that made the draws, `"sampling"`; and all the rest, `"mixing"`, which are the pilot,
            the pairs, the burn-in and the checks.
        epsilon: The total variation distance that was asked for.
        confidence: The level of the limit on it.
        mixing_time: The steps after which the chains were within `epsilon` of the target, at that
            confidence. `None` if there is no bound, or if any of the `problems` voids it.
        burn_in: The most steps that a chain discarded: `mixing_time`, if there is one.
        thin: The steps from one draw to the next.
        tuning: The kernel's settings.
        sample_stats: Arrays of (chain, draw): `"logdensity"`, `"acceptance_rate"` and
            `"energy_error"` of the step that made each draw, and `"is_divergent"`, which is true
            if any step since the last draw diverged.
        acceptance_rate: The mean over all sampling steps.
        num_divergent: The sampling steps that diverged, those with no finite energy included.
        warnings: The messages of the `problems`.
        seconds: The time spent on `"compile"`, `"warmup"`, `"mixing"` and `"sampling"`.
        is_partial: Whether Ctrl-C stopped the run. There may then be fewer draws, or none.
        positions: The draws as unconstrained positions.
        target: The model. `None` in a result that was loaded from a file, or unpickled.
        dims: The names of each site's axes. Like `coords` and the data, it is the target's.
        coords: The labels along each named axis.
        observed_data: The observed sites' values, by name.
        problems: All that the checks found, each a `Problem`.
        constant_data: The model's other named data, such as predictors.
        modes: Those that the draws lie in, the largest first, each with a `position` and a
            `share`. There is one unless the chains jump between modes.
    """

    def summary(
        self,
        sites: str | Iterable[str] | None = None,
        *,
        max_rows: int | None = 40,
        show: bool = True,
    ) -> str:
        """Print a table of the draws, the settings, the bound and the warnings; return the text.

        Args:
            sites: The sites to show, or nodes above them, named as in the table. By default all.
            max_rows: The most rows, which the sites share. `None` shows every coordinate.
            show: Whether to print. A notebook shows the text once in either case.
        """
        return summarize(self, sites, max_rows, show)

    def to_arviz(self, log_likelihood: bool = False, *, chains: int | None = None) -> Any:
        """An `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x.

        It holds the draws, the sampler's statistics, and the observed and constant data. The bound,
        the settings and the version are its attributes.

        Args:
            log_likelihood: Whether to compute the pointwise log likelihood, which `az.loo` needs.
            chains: Lay the chains end to end as this many long ones, which ArviZ's diagnostics and
                plots expect. If the draws do not divide evenly, fewer than `chains` are left out.
                With no bound, like chains are put together, so that R-hat still sees them differ.
        """
        return to_arviz(self if chains is None else pool(self, chains), log_likelihood)

    def save(self, path: PathLike) -> None:
        """Write everything but `target` to a file that `load` reads. The write is atomic."""
        write_value(path, Result(**self.__getstate__()))

    def __getstate__(self) -> dict[str, Any]:
        """All that a pickle or a file holds. A target is made of closures, which neither can."""
        labels = {name: dict(getattr(self, name)) for name in LABELS}
        return {**vars(self), **labels, "target": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Result(**migrate_result(state))))

    def __copy__(self) -> "Result":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return type(self)(**{**copy.deepcopy(self.__getstate__(), memo), "target": self.target})

    def __repr__(self) -> str:
        return summarize_in_a_line(self)

    def _repr_html_(self) -> str:
        return summarize_as_html(self)
