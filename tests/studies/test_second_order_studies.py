import csv
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

from goalfem import studies
from goalfem.output.study_report import Report
from goalfem.studies.parameters import values_of

DATA = Path(__file__).parents[1] / "data"
COMPLIANCE = 0.004561488125068


def run(name, folder, comm=MPI.COMM_WORLD, **typed):
    study, report = studies.load(name), Report(name, "", folder, comm, fields=False, pictures=False)
    study.run(report, **values_of(study.PARAMETERS, typed))
    tables = {stem.removeprefix(name): table.records() for stem, table in report.tables.items()}
    return tables, " ".join(report.conclusions)


def assert_matches(rows, name, keys):
    """Every entry of the reference table's rows for these keys, within 0.5%."""
    reference = list(csv.DictReader((DATA / f"{name}.csv").read_text().splitlines()))
    for row in rows:
        (wanted,) = (r for r in reference if all(type(row[k])(r[k]) == row[k] for k in keys))
        for column in wanted.keys() - set(keys):
            assert row[column] == pytest.approx(float(wanted[column]), rel=5e-3), (row, column)


def test_dwr_poisson(tmp_path):
    tables, verdict = run("dwr-poisson", tmp_path, n="64,128", theta="0.4")
    assert_matches(tables[""], "dwr-poisson", ["n"])
    assert tables[""][1]["rate_goal_error"] == pytest.approx(2, abs=0.02)
    last = tables["-adaptive"][-1]
    assert last["goal_error"] < tables[""][1]["goal_error"] and last["dofs"] < 0.4 * 129**2
    for path in tmp_path.glob("*.tex"):
        assert all(line.isascii() or line[0] == "%" for line in path.read_text().splitlines())
    assert "(patch, signed) underestimates" in verdict and "(L² residual) overestimates" in verdict


@pytest.mark.parallel
def test_dwr_poisson_with_another_exponent_is_the_same_on_one_rank(shared_tmp_path):
    settings = {"a": "3", "n": "8,16", "theta": "0.7"}
    alone = run(
        "dwr-poisson", shared_tmp_path / str(MPI.COMM_WORLD.rank), MPI.COMM_SELF, **settings
    )
    together = run("dwr-poisson", shared_tmp_path, **settings)
    assert together[0][""][1] == pytest.approx(alone[0][""][1], rel=1e-7)
    assert together[0][""][1]["effectivity_signed_enriched"] == pytest.approx(1, abs=0.01)


@pytest.mark.parallel
def test_sdfem(shared_tmp_path):
    tables, verdict = run("sdfem", shared_tmp_path, epsilon="1e-7", n="2,128")
    assert len(tables[""]) == 4
    assert_matches(tables[""], "sdfem", ["mesh", "epsilon", "n"])
    assert tables["-own-delta"][-1]["max"] < tables[""][-1]["max"] / 100
    assert "miss the layer" in verdict


def test_sdfem_leaves_the_layer_zone_uncapped(tmp_path):
    tables, verdict = run("sdfem", tmp_path, epsilon="0.1", n="64")
    assert_matches(tables[""], "sdfem", ["mesh", "epsilon", "n"])
    assert "see the layer" in verdict


def test_interface_heat(tmp_path):
    tables, _ = run("interface-heat", tmp_path, n="4,3,9")
    for row in tables[""]:
        h, odd = 1 / row["n"], row["n"] % 2
        galerkin, best = {1: (5 / 72, 1 / 16), 2: (47 / 2904, 1 / 64)}[row["degree"]]
        assert row["h1_semi"] == pytest.approx(odd * math.sqrt(galerkin * h), abs=1e-9)
        assert row["best"] == pytest.approx(odd * math.sqrt(best * h), abs=1e-9)
    assert [row["rate_h1_semi"] for row in tables[""]] == [None, None, pytest.approx(0.5)] * 2
    assert all(row["h1_semi"] < 1e-12 for row in tables["-adaptive"])


def test_compliance(tmp_path):
    tables, verdict = run("compliance", tmp_path, h="0.06,0.03", tol="2e-9")
    for row in tables[""]:
        assert row["compliance"] < COMPLIANCE
        assert row["twice_energy"] == pytest.approx(row["compliance"], rel=1e-9)
    rates = [row["rate_h_error"] for row in tables[""][1::2]]
    assert rates == [
        pytest.approx(2, abs=0.3),
        pytest.approx(2, abs=0.3),
        pytest.approx(4, abs=0.7),
    ]
    assert abs(tables["-adaptive"][-1]["value"] - COMPLIANCE) < 2e-9
    assert verdict.count("stays below") == 3


def command(folder, *words):
    words = [sys.executable, "-m", "goalfem", "study", *words]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)


def test_manufactured_by_the_command(tmp_path):
    done = command(tmp_path, "manufactured", "--set", "n=16,32", "--json", "--out", "here")
    _, linear, _, quadratic = json.loads(done.stdout)["tables"]["manufactured"]
    rates = [
        row[f"rate_{key}"] for row in (linear, quadratic) for key in ("h1", "l2", "output_error")
    ]
    assert rates == pytest.approx([1, 2, 2, 2, 3, None], abs=0.01)
    assert quadratic["output_error"] < 1e-12 and "exact" in done.stderr
    names = {f"manufactured{end}" for end in (".csv", ".md", ".tex", ".json", "-errors.png")}
    assert {path.name for path in (tmp_path / "here").iterdir()} == {*names, "report.html"}


def test_the_list_and_a_wrong_name(tmp_path):
    assert set(studies.STUDIES) <= set(command(tmp_path).stdout.split())
    refused = command(tmp_path, "sdfm")
    assert refused.returncode == 2 and 'Did you mean "sdfem"' in refused.stderr
    assert not list(tmp_path.iterdir())


def test_layers(tmp_path):
    tables, verdict = run("layers", tmp_path, epsilon="1e-7", rtol="1e-4", max_dofs="5000", n="16")
    thin, shapes, shishkin = tables[""]
    assert thin["error"] <= thin["bar"] <= 1e-4 and thin["status"] == "converged"
    assert shapes["error"] > 1 and shapes["status"] == "limit"
    assert 1e-5 < shishkin["error"] < 1e-2 and shishkin["dofs"] == 49**2
    assert "On Shishkin meshes" in verdict
