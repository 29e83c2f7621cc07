"""Compiling with FFCx, safe against killed compiles and against other processes."""

import fcntl
import hashlib
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature
from mpi4py import MPI

from goalfem import parallel
from goalfem.errors import SolveError

# FFCx by default merges tables that differ by 1e-6, which would show in a goal's eighth digit.
_COMPILER = {"table_rtol": 1e-14, "table_atol": 1e-13, "scalar_type": np.float64}
_compiled: dict[str, Any] = {}


def load_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Like `fem.form` for a prepared form, but it loads each compiled module only once."""
    code, module, _ = _compile_once(form, form.signature(), comm)
    mesh, coefficients = form.ufl_domain().ufl_cargo(), form.coefficients()
    used = (
        coefficients[code.original_coefficient_positions[i]] for i in range(code.num_coefficients)
    )
    entities: dict[Any, list] = {}
    for integral in form.integrals():
        listed = entities.setdefault(fem.IntegralType[integral.integral_type()], [])
        if (number := integral.subdomain_id()) != "everywhere":
            listed.append(integral.subdomain_data()[number])
    made = fem.form_cpp_class(np.float64)(
        [module.ffi.cast("uintptr_t", module.ffi.addressof(code))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [coefficient._cpp_object for coefficient in used],
        [constant._cpp_object for constant in form.constants()],
        entities,
        [],
        mesh,
    )
    return fem.Form(made, code, None, module)


def load_expression(expression: Any, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """The expression, ready to be evaluated at these reference points of each cell."""
    _compile_once((expression, points), compute_signature([(expression, points)], ""), comm)
    return fem.Expression(
        expression,
        points,
        comm=MPI.COMM_SELF,
        form_compiler_options=dict(_COMPILER),
        jit_options=_options(),
    )


def _compile_once(source: Any, signature: str, comm: MPI.Comm) -> Any:
    if parallel.anywhere(comm, signature not in _compiled):
        if comm.size > 1:  # first alone, since the others may or may not see rank 0's disk
            parallel.on_root(comm, lambda: _compile(source, signature))
        _compiled[signature] = parallel.together(comm, lambda: _compile(source, signature))
    return _compiled[signature]


def _compile(source: Any, signature: str) -> Any:
    folder = Path(jit.get_options()["cache_dir"])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"goalfem-{signature[:3]}.lock").open("w") as lock:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                return jit.ffcx_jit(MPI.COMM_SELF, source, dict(_COMPILER), _options())
            except TimeoutError as error:
                # We hold the lock, so whoever began this file was killed.
                for name in re.findall(r"libffcx_\w+\.c", str(error)):
                    (folder / name).unlink(missing_ok=True)
                return jit.ffcx_jit(MPI.COMM_SELF, source, dict(_COMPILER), _options())
    except OSError as error:
        raise SolveError(
            f"forms cannot be compiled in {folder}: {error}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from None
    except Exception as error:
        raise SolveError(f"a form could not be compiled: {error}") from error


@cache
def _flags() -> list[str]:
    header = Path(__file__).with_name("powers.h")
    flags = ["-O2", "-g0", "-fno-math-errno", "-include", str(header)]
    flags += [f"-DHEADER_{_digest(header.read_text())}"]  # the cache knows flags, and no files
    with suppress(OSError), open("/proc/cpuinfo") as lines:  # noqa: PTH123
        features = next((line for line in lines if line.startswith("flags")), None)
        if features and platform.machine() == "x86_64":
            # The name of the processor keeps unlike nodes from sharing compiled code.
            flags += ["-march=native", "-ftree-vectorize", f"-DPROCESSOR_{_digest(features)}"]
    return flags


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _options() -> dict[str, Any]:
    return {"cffi_extra_compile_args": _flags(), "timeout": 1}
