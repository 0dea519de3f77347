"""Work that cannot fit is refused at once, under real caps on memory and processor time."""

import json
import re
import sys

import pytest

from tests.core.processes import run_script

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="The caps are set through /proc."),
]

# Each would fit on a large machine but for the cap, or on none. Then the remedy to be named.
REQUESTS = {
    "mj.run_chains(0, kernel, np.zeros((100, 100)), 50_000)": "thin",
    "mj.run_chains(0, kernel, np.zeros((1, 1)), 2**40)": "thin",
    "mj.run_chains(0, kernel, np.broadcast_to(0.0, (10**6, 1000)), 1, None)": "initial_positions",
    "mj.estimate_mixing(0, kernel, np.zeros(1000), num_pairs=10**5)": "num_pairs",
    "mj.estimate_mixing(0, kernel, np.zeros(3), epsilon=1e-12)": "epsilon",
    "mj.sample(0, normal, np.zeros(100), num_draws=20_000)": "num_draws",
    "mj.sample(0, normal, np.zeros(100), num_chains=10**7)": "num_chains",
    "mj.makla(normal, 0.1, 1.0, np.broadcast_to(1.0, (20_000, 20_000)))": "diagonal",
    "mj.estimate_mixing(0, kernel, np.zeros(20_000), 1, coupling='epoch')": "steered",
}

UNDER_CAPS = """
    import json, re, resource, signal, sys
    import numpy as np
    import makla_jax as mj
    from tests.core.models import normal

    kernel = mj.makla(normal, 0.1, 1.0)
    mj.run_chains(0, kernel, np.zeros((2, 3)), 2)
    used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**31,) * 2)

    def out_of_time(*_):
        raise TimeoutError("not refused within a second of processor time")

    signal.signal(signal.SIGPROF, out_of_time)
    answers = {}
    for request in sys.argv[1:]:
        signal.setitimer(signal.ITIMER_PROF, 1.0)
        try:
            answers[request] = f"Returned {type(eval(request))}"
        except Exception as error:
            answers[request] = f"{type(error).__name__}: {error}"
        signal.setitimer(signal.ITIMER_PROF, 0)
    answers["afterwards"] = mj.run_chains(0, kernel, np.zeros((2, 3)), 1000).draws.shape
    print(json.dumps(answers))
"""


@pytest.fixture(scope="module")
def answers():
    return json.loads(run_script(UNDER_CAPS, *REQUESTS))


@pytest.mark.parametrize("request_", REQUESTS)
def test_the_refusal_gives_the_size_and_a_remedy(answers, request_):
    expected = rf"MemoryError: .* would need [\d,.]+ GB.*available\..*{REQUESTS[request_]}"
    assert re.match(expected, answers[request_]), answers[request_]


def test_work_that_fits_still_runs_under_the_cap(answers):
    assert answers["afterwards"] == [2, 1000, 3]
