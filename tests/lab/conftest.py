"""Every test in this folder sends real packets, in a network namespace that its module has to itself.

To see that a test fails on an earlier release, unpack that and name its folder in STEADYFLOW_TEST_SOURCE.
"""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from emulation.lab import Lab
from emulation.options import LabOptions
from emulation.system import network_namespace, obstacle
from tests.helpers import network_of

HERE = Path(__file__).parent


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(HERE):
            item.add_marker(pytest.mark.lab)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"lab tests may not be skipped in CI: {report.longrepr}"
    if report.failed:
        labs = {lab for value in item.funcargs.values() for lab in getattr(value, "labs", ())}
        report.sections += [("controller log", lab.controller.log()[-6000:]) for lab in labs]
    return report


@pytest.fixture(scope="module", autouse=True)
def own_network():
    """Gives the path of the namespace that pytest was started in, for what needs a package index."""
    if why := obstacle():
        pytest.skip(why)
    with open("/proc/thread-self/ns/net") as outside, network_namespace():
        yield f"/proc/{os.getpid()}/fd/{outside.fileno()}"


class Labs(ExitStack):
    """Call it with a network, or with text such as "a-b b-c:20", to start a lab.

    `settings`, `env` and `controller` go to `Lab`, and other keywords to `LabOptions`.
    """

    def __init__(self):
        super().__init__()
        self.labs = []

    def __call__(self, network, *, settings=None, env=None, controller=True, **options):
        network = network_of(network) if isinstance(network, str) else network
        source = Path(folder) if (folder := os.environ.get("STEADYFLOW_TEST_SOURCE")) else None
        lab = Lab(
            network, LabOptions(**options), settings=settings, env=env, controller=controller, source=source
        )
        self.labs.append(self.enter_context(lab))
        return lab


@pytest.fixture
def start_lab():
    """Starts labs that end with the test."""
    with Labs() as labs:
        yield labs


@pytest.fixture(scope="module")
def start_shared_lab(own_network):
    """Starts labs that end with the module."""
    with Labs() as labs:
        yield labs
