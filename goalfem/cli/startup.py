"""A short run spends most of its time on starting and ending. These save some of it."""

import ctypes
import dataclasses
import gc
import marshal
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType

# For glibc's `mallopt`: M_MMAP_THRESHOLD at its highest, and M_TRIM_THRESHOLD.
_ALLOCATOR = {-3: 32 << 20, -1: 256 << 20}


def keep_freed_memory() -> None:
    """Let one array take the pages that the last has left. Fresh ones cost more than a sum does."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, size in _ALLOCATOR.items():
            mallopt(parameter, size)


@contextmanager
def importing() -> Iterator[None]:
    """For a block that imports what lives to the end, which Python need not search for garbage."""
    gc.disable()
    try:
        with _remembering_dataclasses():
            yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _remembering_dataclasses() -> Iterator[None]:
    """Keep the bytecode of their methods between runs, as Python keeps that of modules.

    `dataclasses` writes the methods as text and compiles that at each import, which takes half the
    time of importing goalfem. The text is the key, so no entry can be out of date.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    path = Path(home, "fenics", f"goalfem-dataclasses-{zlib.crc32(sys.version.encode()):x}")
    known = _read(path)
    count = len(known)

    def run(text: str, *namespaces: dict[str, object]) -> None:
        if text not in known:
            known[text] = compile(text, "<string>", "exec")
        exec(known[text], *namespaces)

    vars(dataclasses)["exec"] = run
    try:
        yield
    finally:
        del vars(dataclasses)["exec"]
    if len(known) > count:
        _write(path, known)


def _read(path: Path) -> dict[str, CodeType]:
    """Nothing, if the file is missing or damaged."""
    with suppress(OSError, zlib.error):
        return marshal.loads(zlib.decompress(path.read_bytes()))  # zlib has a checksum
    return {}


def _write(path: Path, known: dict[str, CodeType]) -> None:
    """Jobs that write at once may damage the file. The next one then writes it anew."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(zlib.compress(marshal.dumps(known), 1))
