"""Single figures about goalfem's speed, each against its target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from race_plan import RACES
from race_runs import Job, Run


@dataclass(frozen=True)
class Figure:
    """`measure` is given the median run of each job."""

    text: str
    jobs: Sequence[Job]
    measure: Callable[..., float]
    at_least: float | None = None
    at_most: float | None = None


def _speedup(ours: Run, theirs: Run) -> float:
    return theirs.loop / ours.loop


def _growth(small: Run, large: Run) -> float:
    return (large.loop / large.dofs) / (small.loop / small.dofs)


_SAME = {race.problem: race.jobs for race in RACES if race.kind == "same"}
_FIRST, _FICHERA = _SAME["boundary-layer"], _SAME["fichera"]
_OURS = _FIRST["goalfem"]
_LARGE = replace(_OURS, tol=3e-7, patience=5)
_DEFAULTS = replace(_OURS, options="")
_TWO_RANKS = replace(_OURS, options=f"{_OURS.options} -n 2")
_LARGE_ON_TWO = replace(_LARGE, options=_TWO_RANKS.options)
_TWICE = replace(_OURS, is_twice=True)
_MUMPS = replace(_OURS, force_mumps=True)
_HELP = Job("goalfem", "", 0, "--help")
# This is never warmed up itself: the job before it has filled the cache, with a = 50.
CHANGED_PARAMETER = replace(_OURS, options="--set a=40")

CHECKS = {
    "ngsolve": [
        Figure("first race: speed over NGSolve", (_OURS, _FIRST["ngsolve"]), _speedup, 3),
        Figure(
            "same work on fichera: speed over NGSolve",
            (_FICHERA["goalfem"], _FICHERA["ngsolve"]),
            _speedup,
            2,
        ),
    ],
    "defaults": [
        Figure(
            "defaults to 3e-6: speed over plain DOLFINx at degree 1",
            (_DEFAULTS, _FIRST["dolfinx"]),
            _speedup,
            30,
        )
    ],
    "ranks": [
        Figure("first race: speed of two ranks over one", (_TWO_RANKS, _OURS), _speedup, 1.6),
        Figure(
            "first race: speed of two separate runs over one",
            (_TWICE, _OURS),
            lambda twice, once: 2 * _speedup(twice, once),
        ),
        Figure("3e-7: speed of two ranks over one", (_LARGE_ON_TWO, _LARGE), _speedup),
    ],
    "scaling": [
        Figure(
            "3e-6 to 3e-7: growth of the unknowns", (_OURS, _LARGE), lambda a, b: b.dofs / a.dofs
        ),
        Figure("3e-6 to 3e-7: growth of the time per unknown", (_OURS, _LARGE), _growth, None, 1.3),
        Figure(
            "3e-7: peak memory per unknown, kB",
            (_LARGE,),
            lambda run: run.peak_bytes / run.dofs / 1000,
            at_most=2.5,
        ),
    ],
    "solvers": [
        Figure("first race: speed of the default solvers over MUMPS", (_OURS, _MUMPS), _speedup)
    ],
    "help": [Figure("goalfem --help, seconds", (_HELP,), lambda run: run.whole, at_most=0.3)],
    "recompile": [
        Figure(
            "files that --set a=40 adds to a warm form cache",
            (_DEFAULTS, CHANGED_PARAMETER),
            lambda _, changed: changed.compiled,
            at_most=0,
        )
    ],
}
