"""Fixtures for all tests, and what lets pytest itself run under mpirun."""

import os
import sys
from pathlib import Path

for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(threads, "1")

import pytest  # noqa: E402 (NumPy reads the variables above as it is imported)
from hypothesis import HealthCheck, settings  # noqa: E402
from mpi4py import MPI  # noqa: E402

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]

# Every rank must draw the same examples, so nothing is random and nothing is remembered.
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=5000)
settings.load_profile("quick")


@pytest.fixture
def shared_tmp_path(tmp_path_factory):
    """An empty folder that is the same on all ranks."""
    return WORLD.bcast(tmp_path_factory.mktemp("shared") if WORLD.rank == 0 else None)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's files beside the checkout, which a clone does not have."""
    folder = ROOT.parent / "shared"
    if not (folder / "meshes").is_dir():
        pytest.skip("there is no folder of third-party meshes beside the checkout")
    return folder


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank > 0:
        config.get_terminal_writer()._file = Path(os.devnull).open("w")  # noqa: SIM115


def pytest_exception_interact(node, call, report):
    """End all ranks when one fails, since the others may be waiting for it."""
    if WORLD.size > 1:
        with node.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            sys.stderr.write(
                f"\nFAILED on rank {WORLD.rank}: {node.nodeid}\n{report.longreprtext}\n"
            )
            sys.stderr.flush()
            WORLD.Abort(1)
