"""Draws from a JAX model, with a measured bound on their distance from the target."""

from makla_jax import targets, theory
from makla_jax.api.audit import audit
from makla_jax.api.evidence import LogEvidence, log_evidence
from makla_jax.api.expectations import unbiased_estimate, unbiased_histogram
from makla_jax.api.extend import extend
from makla_jax.api.sample import sample
from makla_jax.base.checks import ConvergenceWarning
from makla_jax.base.problems import Problem
from makla_jax.base.version import __version__
from makla_jax.couplings.registry import couple
from makla_jax.engine.run import Run, run_chains
from makla_jax.estimators.bounds import Mixing
from makla_jax.estimators.meeting import Meeting, run_until_meeting
from makla_jax.estimators.mixing import estimate_mixing
from makla_jax.estimators.unbiased import UnbiasedEstimate
from makla_jax.interop.numpyro.model import from_numpyro
from makla_jax.interop.pymc.bambi import from_bambi
from makla_jax.interop.pymc.model import from_pymc
from makla_jax.interop.pymc.sampling import sample_pymc
from makla_jax.interop.tfp.model import from_tfp
from makla_jax.kernels.hmc import hmc
from makla_jax.kernels.kinetic import makla, ukla
from makla_jax.kernels.mala import mala
from makla_jax.kernels.outside import outside_kernel
from makla_jax.kernels.random_walk import random_walk
from makla_jax.report import diagnostics, plots
from makla_jax.report.audit import Audit
from makla_jax.report.result import Result
from makla_jax.report.saving import load, save
from makla_jax.targets.target import Target

__all__ = [
    "Audit",
    "ConvergenceWarning",
    "LogEvidence",
    "Meeting",
    "Mixing",
    "Problem",
    "Result",
    "Run",
    "Target",
    "UnbiasedEstimate",
    "__version__",
    "audit",
    "couple",
    "diagnostics",
    "estimate_mixing",
    "extend",
    "from_bambi",
    "from_numpyro",
    "from_pymc",
    "from_tfp",
    "hmc",
    "load",
    "log_evidence",
    "makla",
    "mala",
    "outside_kernel",
    "plots",
    "random_walk",
    "run_chains",
    "run_until_meeting",
    "sample",
    "sample_pymc",
    "save",
    "targets",
    "theory",
    "ukla",
    "unbiased_estimate",
    "unbiased_histogram",
]
