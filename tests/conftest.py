import os

import jax
import pytest

from makla_jax.engine import executor

# Most checks need double precision. The float32 ones ask for the `float32_mode` fixture.
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="take an accelerator's path")


def pytest_configure(config):
    if config.getoption("--as-accelerator"):
        executor.is_accelerator = lambda device: True
    # ArviZ 0.x rewrites a file in the user's cache on the day's first import, and fails if another
    # process does so at the same moment. So each worker has a cache of its own.
    if worker := getattr(config, "workerinput", {}).get("workerid"):
        os.environ["XDG_CACHE_HOME"] = str(config.rootpath / ".pytest_cache" / f"user-{worker}")


@pytest.fixture
def as_accelerator(monkeypatch):
    monkeypatch.setattr(executor, "is_accelerator", lambda device: True)


@pytest.fixture
def float32_mode():
    with jax.enable_x64(False):
        yield
