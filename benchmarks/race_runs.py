"""Timed commands, each in a fresh process on one thread, and the true error of what they print."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

HERE = Path(__file__).resolve().parent
NGSOLVE_VERSION = "6.2.2608"

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NGS")}
_MUMPS = '\n[solver]\nksp_type = "preonly"\npc_type = "lu"\npc_factor_mat_solver_type = "mumps"\n'


@dataclass(frozen=True)
class Job:
    tool: str
    problem: str
    tol: float
    options: str = ""
    force_mumps: bool = False
    patience: int = 1
    """The job may take so many times the time limit."""
    is_twice: bool = False
    """Two copies run at once, and the slower counts."""

    @property
    def name(self) -> str:
        task = self.problem and f"{self.problem} --tol {self.tol:g}"
        remarks = ("with MUMPS" * self.force_mumps, "twice at once" * self.is_twice)
        words = (self.tool, task, self.options, *remarks)
        return " ".join(filter(None, words))


@dataclass(frozen=True)
class Run:
    """`loop` is the time that the tool reports; `whole` and `cpu` are its process's."""

    job: str
    is_cold: bool
    status: str
    limit: float
    whole: float
    cpu: float
    peak_bytes: int
    compiled: int
    """How many files the run added to the form cache."""
    loop: float | None = None
    dofs: int | None = None
    error: float | None = None
    """The true error of the worst goal."""


class Runner:
    def __init__(self, scratch: Path, form_cache: Path, limit: float) -> None:
        self.scratch, self.form_cache, self.limit = scratch, form_cache, limit

    def cold(self, job: Job) -> Run:
        with tempfile.TemporaryDirectory(dir=self.scratch) as empty:
            run = self._run(job, Path(empty))
            shutil.copytree(empty, self.form_cache, dirs_exist_ok=True)
        return replace(run, is_cold=True)

    def warm(self, job: Job) -> Run:
        run = self.as_it_comes(job)
        return self.as_it_comes(job) if run.compiled and run.status != "failed" else run

    def as_it_comes(self, job: Job) -> Run:
        if not job.is_twice:
            return self._run(job, self.form_cache)
        with tempfile.TemporaryDirectory(dir=self.scratch) as beside, ThreadPoolExecutor() as pool:
            twin = Runner(Path(beside), self.form_cache, self.limit)
            other = pool.submit(twin._run, job, self.form_cache)
            runs = self._run(job, self.form_cache), other.result()
        return max(runs, key=lambda run: (run.status != "converged", run.loop or 0))

    def _run(self, job: Job, form_cache: Path) -> Run:
        limit, before = self.limit * job.patience, _files(form_cache)
        command = self._command(job, limit)
        environment = os.environ | _ONE_THREAD | {"XDG_CACHE_HOME": str(form_cache)}
        if job.tool == "ngsolve":
            environment.pop("PYTHONPATH", None)
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as talk:
            begun = time.perf_counter()
            process = subprocess.Popen(
                command,
                cwd=self.scratch,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=talk,
                start_new_session=True,
            )
            code, cpu, peak = _wait(process, limit)
            whole = time.perf_counter() - begun
            out.seek(0)
            talk.seek(0)
            printed, said = out.read(), talk.read()
        if code < 0:
            _drop_unfinished(form_cache)
        compiled = len(_files(form_cache) - before)
        run = Run(job.name, False, "converged", limit, whole, cpu, peak, compiled)
        if whole >= limit:
            return replace(run, status="timeout")
        if not job.problem and code == 0:
            return run
        try:
            result, _ = json.JSONDecoder().raw_decode(printed, printed.index("{"))
            values = {name: goal["value"] for name, goal in result["goals"].items()}
            error = max(abs(values[name] - true) for name, true in truths()[job.problem].items())
        except (ValueError, KeyError, TypeError):
            print(f"{job.name} ended with status {code}:\n{said[-2000:]}", file=sys.stderr)
            return replace(run, status="failed")
        found = {"status": result["status"], "loop": result["seconds"], "dofs": result["dofs"]}
        return replace(run, error=None if "--set" in job.options else error, **found)

    def _command(self, job: Job, limit: float) -> list[str]:
        options = [*(["--tol", repr(job.tol)] if job.problem else []), *job.options.split()]
        if job.tool != "goalfem":
            python = ngsolve_python() if job.tool == "ngsolve" else sys.executable
            script = HERE / "peers" / f"{job.tool}_peer.py"
            return [str(python), str(script), job.problem, "--limit", str(limit), *options]
        goalfem = [sys.executable, "-P", "-m", "goalfem"]
        if not job.problem:
            return goalfem + options
        file = self.scratch / f"{job.problem}.toml"
        text = (HERE.parent / "examples" / file.name).read_text()
        file.write_text(text + _MUMPS * job.force_mumps)
        return [*goalfem, "solve", file.name, "--json", "--no-fields", "--no-pictures", *options]


def _wait(process: subprocess.Popen, limit: float) -> tuple[int, float, int]:
    """The exit status, the CPU seconds and the peak memory in bytes."""

    def end() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(limit, end)
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    except BaseException:
        end()
        raise
    finally:
        timer.cancel()
    process.returncode = os.waitstatus_to_exitcode(status)
    unit = 1 if sys.platform == "darwin" else 1024
    return process.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit


def _files(form_cache: Path) -> set[Path]:
    return set(form_cache.glob("fenics/*"))


def _drop_unfinished(form_cache: Path) -> None:
    """FFCx would wait for ever for a compile that the time limit has cut short."""
    for source in form_cache.glob("fenics/*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()


@cache
def truths() -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = {}
    with (HERE / "problems" / "goals.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            found.setdefault(row["problem"], {})[row["goal"]] = float(row["value"])
    return found


@cache
def ngsolve_python() -> Path:
    """An interpreter that has NGSolve and nothing of goalfem's; the first call installs it."""
    folder = HERE.parent / ".venv-over" / f"ngsolve-{NGSOLVE_VERSION}"
    python, stamp = folder / "bin" / "python", folder / "set-up"
    if not (stamp.exists() and python.exists()):
        print(f"Installing NGSolve {NGSOLVE_VERSION} into {folder}", file=sys.stderr)
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        for command in (
            [sys.executable, "-m", "venv", "--clear", folder],
            [*pip, f"ngsolve=={NGSOLVE_VERSION}", "numpy"],
        ):
            if subprocess.run(command, env=environment, stdout=sys.stderr, check=False).returncode:
                sys.exit("NGSolve could not be installed. Leave it out with --tools.")
        stamp.touch()
    return python
