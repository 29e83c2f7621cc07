"""Loading the C files here, which are compiled on first use as forms are."""

import json
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Thread
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from goalfem import machine, parallel, progress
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
_begun: dict[str, Thread] = {}


class Loops:
    """The functions of a header here, which take NumPy arrays for pointers."""

    def __init__(self, comm: MPI.Comm = MPI.COMM_SELF, source: str = "loops") -> None:
        module = parallel.together(comm, lambda: _module(source))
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
    name = _name_and_text(source)[0]
    with compiler.cache_folder() as folder:
        if not compiler.is_whole(folder, name):
            _compile(source, folder)
        return compiler.load_module(folder, name)


def _name_and_text(source: str) -> tuple[str, str, str]:
    """That of the module; its header, and its code."""
    header = (_HERE / f"{source}.h").read_text()
    code = "".join(path.read_text() for path in sorted(_HERE.glob(f"{source}*.c")))
    digest = compiler.digest(repr((header, code, compiler.flags())))
    return f"goalfem_{source}_{digest}", header, code


@progress.doing("compiling")
def _compile(source: str, folder: Path) -> None:
    """Nearly every run needs the factors soon after the loops, so a spare core begins on those."""
    from goalfem.native.build import build

    if source == "loops" and MPI.COMM_WORLD.size == 1 and machine.cores() > 1:
        thread = Thread(target=_compile_aside, args=("multifrontal", folder.absolute()))
        _begun["multifrontal"] = thread
        thread.start()
    elif source in _begun:
        _begun.pop(source).join()
    name, header, code = _name_and_text(source)
    if not compiler.is_whole(folder, name):
        with compiler.building(folder, name) as scratch:
            build(name, header, code, compiler.flags(), str(scratch))


def _compile_aside(source: str, folder: Path) -> None:
    """In another process, as CFFI changes the working folder. The first use reports any failure."""
    name, *text = _name_and_text(source)
    if not compiler.is_whole(folder, name):
        with suppress(OSError, subprocess.SubprocessError), compiler.building(folder, name) as made:
            given = json.dumps([name, *text, compiler.flags(), str(made)])
            command = sys.executable, "-P", _HERE / "build.py"
            subprocess.run(command, input=given, text=True, capture_output=True, check=True)
