"""Loading the C files here, which are compiled on first use as forms are."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from goalfem import parallel, progress
from goalfem.native import compiler

if TYPE_CHECKING:
    from cffi import FFI

_HERE = Path(__file__).parent
_C_TYPES = {
    np.dtype(kind): f"{name}[]"
    for kind, name in (
        (float, "double"),
        (bool, "uint8_t"),
        (np.int16, "int16_t"),
        (np.int32, "int32_t"),
        (np.int64, "int64_t"),
    )
}


class Loops:
    """The functions of a header here, which take NumPy arrays for pointers."""

    def __init__(self, comm: MPI.Comm = MPI.COMM_SELF, source: str = "loops") -> None:
        is_alone = comm.size == 1
        module = _module(source) if is_alone else parallel.together(comm, lambda: _module(source))
        self.ffi, self._functions = module.ffi, module.lib
        self._held: list[object] = []

    @property
    def lanes(self) -> int:
        return self._functions.LANES

    @property
    def tile(self) -> int:
        return self._functions.TILE

    def call(self, name: str, *arguments: object) -> int | None:
        return getattr(self._functions, name)(*map(self._in_c, arguments))

    def made(self, name: str, destructor: str, *arguments: object) -> "FFI.CData":
        """What a function allocates. It is freed with the last reference to it."""
        if (made := getattr(self._functions, name)(*map(self._in_c, arguments))) == self.ffi.NULL:
            raise MemoryError
        return self.ffi.gc(made, getattr(self._functions, destructor))

    def pointer(self, address: int) -> "FFI.CData":
        return self.ffi.cast("void *", address)

    def address(self, name: str) -> "FFI.CData":
        """That of a function."""
        return self.ffi.addressof(self._functions, name)

    def structs(self, name: str, *members: Mapping[str, object]) -> "FFI.CData":
        """An array of structs. It and the arrays that it points to live as long as this object."""
        values = [{key: self._in_c(value) for key, value in each.items()} for each in members]
        self._held.append((values, made := self.ffi.new(f"{name}[]", values)))
        return made

    def _in_c(self, value: object) -> object:
        if not isinstance(value, np.ndarray):
            return value
        # CFFI refuses an array of the wrong type, or one that is not in C order.
        return self.ffi.from_buffer(_C_TYPES[value.dtype], value)


@cache
def _module(source: str) -> ModuleType:
    header = (_HERE / f"{source}.h").read_text()
    code = "".join(path.read_text() for path in sorted(_HERE.glob(f"{source}*.c")))
    name = f"goalfem_{source}_{compiler.digest(repr((header, code, compiler.flags())))}"
    with compiler.cache_folder() as folder:
        if not compiler.is_whole(folder, name):
            _compile(name, header, code, folder)
        return compiler.load_module(folder, name)


@progress.doing("compiling")
def _compile(name: str, header: str, code: str, folder: Path) -> None:
    import cffi

    builder = cffi.FFI()
    builder.cdef(header)
    builder.set_source(name, header + code, extra_compile_args=list(compiler.flags()))
    with compiler.building(folder, name) as scratch:
        builder.compile(tmpdir=str(scratch))
