"""Compiling with FFCx, safe against killed compiles and against other processes."""

import fcntl
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature, form_name
from mpi4py import MPI

from goalfem import parallel
from goalfem.errors import SolveError
from goalfem.native import compiler

# FFCx by default merges tables that differ by 1e-6, which would show in a goal's eighth digit.
_COMPILER = {"table_rtol": 1e-14, "table_atol": 1e-13, "scalar_type": np.float64}
# A matrix's sums may be regrouped, which saves up to two thirds of its products. Values and
# estimates come from the other forms, whose formulas are worked out in the order given.
_REGROUPING = ["-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]


@dataclass(frozen=True)
class _Code:
    """A compiled form, with the places of what it takes from any form that is like its origin."""

    form: Any
    module: Any
    coefficients: list[int]
    constants: list[int]
    parts: dict[str, list[int]]


_expressions: set[str] = set()
_codes: dict[tuple[str, Hashable], _Code | None] = {}


def load_form(
    origin: ufl.Form, spaces: Sequence[Any], variant: Hashable, derive: Callable[[], ufl.Form]
) -> fem.Form | None:
    """Like `fem.form(derive())`, or None if that is empty.

    `derive` is called once for each variant and signature of the `origin`. It may add arguments,
    which lie in the last of the `spaces`, and no coefficient, constant or part.
    """
    mesh, key = origin.ufl_domain().ufl_cargo(), (origin.signature(), variant)
    if parallel.anywhere(mesh.comm, key not in _codes):
        _codes[key] = None if (form := derive()).empty() else _code(form, origin, mesh.comm)
    if (code := _codes[key]) is None:
        return None
    lists = {each.integral_type(): each.subdomain_data() for each in origin.integrals()}
    made = fem.form_cpp_class(np.float64)(
        [code.module.ffi.cast("uintptr_t", code.module.ffi.addressof(code.form))],
        [space._cpp_object for space in spaces],
        [origin.coefficients()[place]._cpp_object for place in code.coefficients],
        [origin.constants()[place]._cpp_object for place in code.constants],
        {fem.IntegralType[k]: [lists[k][n] for n in numbers] for k, numbers in code.parts.items()},
        [],
        mesh,
    )
    return fem.Form(made, code.form, None, code.module)


def _code(form: ufl.Form, origin: ufl.Form, comm: MPI.Comm) -> _Code:
    name, module = _found(form, comm) or _compile_and_note(form, comm)
    code = getattr(module.lib, name)
    used = (
        code.original_coefficient_positions[0 : code.num_coefficients]
        if code.num_coefficients
        else ()
    )
    parts: dict[str, set] = {}
    for integral in form.integrals():
        parts.setdefault(integral.integral_type(), set()).add(integral.subdomain_id())
    return _Code(
        code,
        module,
        _places([form.coefficients()[place] for place in used], origin.coefficients()),
        _places(form.constants(), origin.constants()),
        {kind: sorted(numbers - {"everywhere"}) for kind, numbers in parts.items()},
    )


def _places(some: Sequence[Any], whole: Sequence[Any]) -> list[int]:
    places = {each.count(): place for place, each in enumerate(whole)}
    return [places[each.count()] for each in some]


def load_expression(expression: Any, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """The expression, ready to be evaluated at these reference points of each cell."""
    signature = compute_signature([(expression, points)], "")
    if parallel.anywhere(comm, signature not in _expressions):
        _compile_together((expression, points), signature, comm)
        _expressions.add(signature)
    return fem.Expression(
        expression,
        points,
        comm=MPI.COMM_SELF,
        form_compiler_options=dict(_COMPILER),
        jit_options=_options(expression),
    )


def _found(form: ufl.Form, comm: MPI.Comm) -> tuple[str, Any] | None:
    """FFCx lists its whole cache to find a form, and the ranks would have to take turns."""
    found = None
    with suppress(SolveError), compiler.cache_folder() as folder:
        name, module = (folder / _note_name(form)).read_text().split()
        found = name, compiler.load_module(folder, module)
    return None if parallel.anywhere(comm, found is None) else found


def _compile_and_note(form: ufl.Form, comm: MPI.Comm) -> tuple[str, Any]:
    module = _compile_together(form, form.signature(), comm)[1]
    name = form_name(form, 0, module.__name__)
    with suppress(SolveError), compiler.cache_folder() as folder:
        (folder / _note_name(form)).write_text(f"{name} {module.__name__}")
    return name, module


def _note_name(form: ufl.Form) -> str:
    options = jit.get_options(_options(form)), ffcx.get_options(dict(_COMPILER)), sys.version
    return f"goalfem-{compute_signature([form], repr(options))}.note"


def _compile_together(source: Any, signature: str, comm: MPI.Comm) -> Any:
    """Rank 0 goes first, since the others may or may not see its disk."""
    first = parallel.on_root(comm, lambda: _compile(source, signature))
    return parallel.together(comm, lambda: first or _compile(source, signature))


def _compile(source: Any, signature: str) -> Any:
    options = _options(source)
    with (
        compiler.cache_folder() as folder,
        (folder / f"goalfem-{signature[:3]}.lock").open("w") as lock,
    ):
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            return jit.ffcx_jit(MPI.COMM_SELF, source, dict(_COMPILER), options)
        except TimeoutError as error:
            # We hold the lock, so whoever began this file was killed.
            for name in re.findall(r"libffcx_\w+\.c", str(error)):
                (folder / name).unlink(missing_ok=True)
            return jit.ffcx_jit(MPI.COMM_SELF, source, dict(_COMPILER), options)


def _options(source: Any) -> dict[str, Any]:
    is_matrix = isinstance(source, ufl.Form) and len(source.arguments()) == 2
    return {"cffi_extra_compile_args": [*compiler.flags(), *_REGROUPING * is_matrix], "timeout": 1}
