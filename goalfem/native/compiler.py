"""How C is compiled, and where the results are kept."""

import hashlib
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import machinery, util
from pathlib import Path
from types import ModuleType

from dolfinx import jit

from goalfem.errors import SolveError


@cache
def flags() -> tuple[str, ...]:
    header = Path(__file__).with_name("powers.h")
    chosen = ["-O2", "-g0", "-w", "-fno-math-errno", "-ffp-contract=fast", "-include", str(header)]
    chosen += [f"-DHEADER_{digest(header.read_text())}"]  # the cache knows flags, and no files
    with suppress(OSError), open("/proc/cpuinfo") as lines:  # noqa: PTH123
        features = next((line for line in lines if line.startswith("flags")), None)
        if features and platform.machine() == "x86_64":
            # The name of the processor keeps unlike nodes from sharing compiled code.
            chosen += ["-march=native", "-ftree-vectorize", f"-DPROCESSOR_{digest(features)}"]
    return tuple(chosen)


def digest(text: str, length: int = 12) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def module_file(folder: Path, name: str) -> Path:
    return folder / (name + machinery.EXTENSION_SUFFIXES[0])


def load_module(folder: Path, name: str) -> ModuleType:
    loader = machinery.ExtensionFileLoader(name, str(module_file(folder, name)))
    return util.module_from_spec(machinery.ModuleSpec(name, loader, origin=loader.path))


@contextmanager
def cache_folder() -> Iterator[Path]:
    """DOLFINx's folder of compiled forms. What fails inside is reported as a failed compile."""
    folder = Path(jit.get_options()["cache_dir"])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise SolveError(
            f"forms cannot be compiled in {folder}: {error}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from None
    except Exception as error:
        raise SolveError(f"a form could not be compiled: {error}") from error
