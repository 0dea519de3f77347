"""How often `audit` accuses exact draws, and how near it comes to a distance that is known.

Run `python -m benchmarks.audits --help`. It prints the table of docs/audit.md.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import signal, special, stats

import makla_jax as mj
from benchmarks import tables

DIMENSION, CORRELATION = 5, 0.8


class Chains(NamedTuple):
    """Stationary autoregressive chains of normals, each draw of which may be kept for a while."""

    count: int
    length: int
    memory: float = 0.0
    mean_stay: float = 1.0

    def normals(self, rng: np.random.Generator) -> np.ndarray:
        noise = rng.normal(size=(self.count, self.length, DIMENSION))
        noise[:, 1:] *= np.sqrt(1 - self.memory**2)
        chains = signal.lfilter([1], [1, -self.memory], noise, axis=1)
        latest = np.cumsum(rng.random((self.count, self.length, 1)) < 1 / self.mean_stay, axis=1)
        return np.take_along_axis(chains, latest.clip(max=self.length - 1), axis=1)


EXACT = {
    "4 × 1,000 independent": Chains(4, 1000),
    "4 × 1,000, autocorrelation 0.9": Chains(4, 1000, 0.9),
    "4 × 1,000, autocorrelation 0.99": Chains(4, 1000, 0.99),
    "4 × 1,000, autocorrelation 0.999": Chains(4, 1000, 0.999),
    "1 × 4,000, autocorrelation 0.98": Chains(1, 4000, 0.98),
    "2 × 2,000, 97% rejected": Chains(2, 2000, 0.0, 33.0),
    "200 × 20, autocorrelation 0.99": Chains(200, 20, 0.99),
}


def logdensity(position: dict) -> jnp.ndarray:
    """Two correlated normals, and the logs of three Gamma(2, 1) variables."""
    (a, b), skewed = position["pair"], position["skewed"]
    pair = (a**2 - 2 * CORRELATION * a * b + b**2) / (1 - CORRELATION**2)
    return jnp.sum(2 * skewed - jnp.exp(skewed)) - pair / 2


def from_normals(normals: np.ndarray, correlation: float = CORRELATION) -> dict[str, np.ndarray]:
    """Draws with the target's marginals, which are exact if `correlation` is the target's."""
    pair = normals[..., :2] @ np.array([[1, correlation], [0, np.sqrt(1 - correlation**2)]])
    skewed = np.log(special.gammaincinv(2, special.ndtr(normals[..., 2:])))
    return {"pair": pair, "skewed": skewed}


def distance_without_correlation() -> float:
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 701)] * 2), axis=-1)
    tied = stats.multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]]).pdf(grid)
    return np.abs(tied - stats.norm.pdf(grid).prod(axis=-1)).sum() * 0.02**2 / 2


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="of `sample`")
    parser.add_argument("--audits", type=int, default=5, help="of each kind against each run")
    options = parser.parse_args(arguments)
    kinds = {name: (chains, CORRELATION, 0.0) for name, chains in EXACT.items()}
    lost = (Chains(4, 1000), 0.0, distance_without_correlation())
    kinds["4 × 1,000 independent, the correlation lost"] = lost
    rng, found = np.random.default_rng(0), {name: [] for name in kinds}
    for seed in range(options.runs):
        start = {"pair": np.zeros(2), "skewed": np.zeros(3)}
        result = mj.sample(seed, logdensity, start, progress=False)
        for name, (chains, correlation, _) in kinds.items() if result.mixing_time else ():
            for _ in range(options.audits):
                draws = from_normals(chains.normals(rng), correlation)
                found[name].append(mj.audit(rng.integers(2**31), result, draws).distance_at_least)
        print(f"run {seed} done", flush=True)
    rows = [
        [name, truth, len(found[name]), sum(x > truth for x in found[name]), np.median(found[name])]
        for name, (_, _, truth) in kinds.items()
    ]
    columns = ["Chains × draws", "True distance", "Audits", "Bounds above it", "Median bound"]
    print("\n" + tables.table(columns, rows))


if __name__ == "__main__":
    main()
