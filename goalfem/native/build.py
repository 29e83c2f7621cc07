"""Building a module from C. As a script it reads the arguments as JSON, and imports only CFFI."""

import json
import sys
from collections.abc import Sequence

import cffi


def build(name: str, header: str, code: str, flags: Sequence[str], folder: str) -> None:
    builder = cffi.FFI()
    builder.cdef(header)
    builder.set_source(name, header + code, extra_compile_args=list(flags))
    builder.compile(tmpdir=folder)


if __name__ == "__main__":
    build(*json.load(sys.stdin))
