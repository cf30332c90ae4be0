"""This suite is collected only under tests/cluster/run, which `make test-cluster` calls."""

import os

import pytest

from tests.cluster.cluster import Cluster

collect_ignore_glob = [] if os.environ.get("LDP_AIMD_OWN_NAMESPACES") else ["test_*.py"]


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.plane.stop()


def pytest_terminal_summary(terminalreporter):
    """Print what each event cost, which docs/measurements.md quotes."""
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        for name, figure in report.user_properties:
            if name == "cost":
                terminalreporter.line(figure)
