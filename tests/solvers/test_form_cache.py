"""The cache of compiled code, as several jobs and machines share it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import goalfem
from goalfem import machine
from goalfem.formulas.translate import constant
from goalfem.native import compiler
from goalfem.solvers.forms import jit

JOB = """
import fcntl, os, pathlib
del fcntl.flock, fcntl.lockf
import numpy as np, goalfem
from mpi4py import MPI
from goalfem.native import compiler, loops
from goalfem.solvers.forms.jit import load_expression
compiler._features = lambda: os.environ.get("FEATURES")
domain = goalfem.grid(2)
assert abs(goalfem.integrate(domain.x[0] ** 3 * domain.dx()) - 0.25) < 1e-14
cubes = load_expression(domain.x[0] ** 3, np.array([[0.5]]), domain.comm)
assert abs(cubes.eval(domain.mesh, np.arange(2, dtype=np.int32)).sum() - 28 / 64) < 1e-14
assert loops.Loops().lanes == 8
"""


def start(cache, folder=None, **variables):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "GOALFEM_PORTABLE": "1"} | variables
    command = [sys.executable, "-c", JOB]
    return subprocess.Popen(command, env=environment, cwd=folder, stderr=subprocess.PIPE, text=True)


def complaint(job):
    said = job.communicate(timeout=200)[1]
    return (said or "it crashed") if job.returncode else ""


@pytest.fixture(scope="module")
def warmed(tmp_path_factory):
    """Filled by two jobs at once, with no locks."""
    cache = tmp_path_factory.mktemp("cache")
    jobs = [start(cache, FEATURES="flags: avx2 login") for _ in range(2)]
    assert [complaint(job) for job in jobs] == ["", ""]
    assert not any(path.is_dir() for path in (cache / "fenics").iterdir())
    return cache


@pytest.fixture
def cache(warmed, tmp_path):
    return shutil.copytree(warmed, tmp_path / "copy")


def test_a_portable_cache_serves_another_clone_on_a_node_with_no_compiler(cache, tmp_path):
    shutil.copytree(Path(goalfem.__file__).parent, tmp_path / "clone/goalfem")
    for file in [*cache.glob("*/*.c"), *cache.glob("*/*.cached")]:  # these need no compiler
        file.unlink()
    assert not complaint(start(cache, tmp_path / "clone", CC="no-such-cc", FEATURES="flags: avx2"))


def test_the_error_on_such_a_node_names_the_portable_build(cache):
    job = start(cache, CC="no-such-cc", FEATURES="flags: avx2", GOALFEM_PORTABLE="0")
    assert "GOALFEM_PORTABLE=1" in complaint(job)


def test_a_spare_core_compiles_the_factors_before_they_are_asked_for(warmed):
    names = [file.name.split(".")[0] for file in warmed.glob("*/*multifrontal*.so")]
    assert len(names) == (machine.cores() > 1)
    assert all(compiler.is_whole(warmed / "fenics", name) for name in names)


def test_damaged_entries_mend_themselves(cache):
    modules = sorted(set(cache.glob("*/*.so")) - set(cache.glob("*/*multifrontal*")))
    assert len(modules) == 3
    for module, size in zip(modules, (5000, None, 5000), strict=True):
        os.truncate(module, size) if size else module.unlink()
    (cache / "fenics/goalfem-build-killed").mkdir()
    assert not complaint(start(cache))
    assert all(compiler.is_whole(file.parent, file.name.split(".")[0]) for file in modules)


def test_constants_that_were_made_in_another_order_compile_nothing(monkeypatch):
    domain = goalfem.grid(2)
    x, (two, three, five) = domain.x[0], (constant(domain.ufl, value) for value in (2, 3, 5))
    assert goalfem.integrate(two * x**three * domain.dx(), 4) == pytest.approx(2 / 4)
    monkeypatch.setattr(jit, "compile_together", pytest.fail)
    assert goalfem.integrate(five * x**two * domain.dx(), 4) == pytest.approx(5 / 3)
