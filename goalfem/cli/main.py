"""Starting a command, and ending it on all ranks with one message and the right status."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from goalfem import signals
from goalfem.cli import interrupts, launching
from goalfem.errors import COMPILE_ELSEWHERE, GoalfemError, GoalfemWarning, InputError

FAILED, BAD_INPUT = 1, 2

_WITHOUT_MPI = ("init", "doctor")
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    with interrupts.watching(to_the_end=argv is None):
        for variable in _THREAD_COUNTS:
            os.environ.setdefault(variable, "1")
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            # The commands print each notice themselves, once for all ranks.
            with warnings.catch_warnings(action="ignore", category=GoalfemWarning):
                return _run(sys.argv[1:] if argv is None else argv)
        except (Exception, KeyboardInterrupt) as error:
            return interrupts.end() if interrupts.is_cause_of(error) else _failed(error)
        finally:
            if argv is None:
                gc.freeze()  # or Python would search the whole heap as it exits


def _run(argv: Sequence[str]) -> int:
    from goalfem.cli import arguments  # not before signals are watched for

    args = arguments.parse(argv)
    if args.command in _WITHOUT_MPI:
        interrupts.started()
        return import_module(f"goalfem.cli.{args.command}").run(args)
    from goalfem.cli import installation, ranks, startup

    if launching.must_launch(args.ranks):
        return ranks.run(args.ranks, argv)
    startup.keep_freed_memory()
    with startup.importing():
        world = launching.start_mpi()
        ranks.tell_launcher_of_start()
        installation.require(installation.dolfinx, installation.petsc)
        signals.take_back_from_petsc(signal.SIGPIPE, signal.SIGHUP, signal.SIGTERM)
        command = import_module(f"goalfem.cli.{args.command}")
    interrupts.started()
    with signals.held(world):
        return command.run(args)


def _failed(error: BaseException) -> int:
    if not isinstance(error, GoalfemError):
        _say(_unexpected(error))
        return launching.end_all_ranks(FAILED)
    is_input = isinstance(error, InputError)
    if launching.rank() == 0:
        _say(f"error: {error if is_input else _broken_compiler() or error}")
    launching.wait_for_first_rank()
    return BAD_INPUT if is_input else FAILED


def _unexpected(error: BaseException) -> str:
    import traceback

    if isinstance(error, MemoryError):
        return "error: the memory ran out. Set a lower --max-dofs, or use more machines."
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}."
    if cause := _broken_compiler():
        return f"error: {cause}"
    return (
        f"{traceback.format_exc()}\nerror: goalfem did not expect this, on rank "
        f'{launching.rank()}. Please report it with your problem file and "goalfem doctor".'
    )


def _broken_compiler() -> str:
    """Asked only after a failure: with every form in the cache, a machine needs no compiler."""
    from goalfem.cli import installation

    finding = installation.compiler()
    return f"{finding}\n{COMPILE_ELSEWHERE}" if finding.remedy else ""


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
