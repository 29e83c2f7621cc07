import csv
from pathlib import Path

import pytest
from mpi4py import MPI

from goalfem.output.study_report import Report
from goalfem.studies import morley
from goalfem.studies.parameters import values_of

REFERENCE = Path(__file__).parents[1] / "data" / "morley.csv"


def table(folder, **typed):
    report = Report("morley", "", folder, MPI.COMM_WORLD, fields=False, pictures=False)
    morley.run(report, **values_of(morley.PARAMETERS, typed))
    rows = report.tables["morley"].records()
    return {(r["example"], r["boundary"], r["epsilon"], r["n"]): r for r in rows}


def test_errors_and_rates_are_the_published_ones(shared_tmp_path):
    found = table(shared_tmp_path, epsilon="1,0.01,1e-5", n="2,4,8,16")
    reference = list(csv.DictReader(REFERENCE.read_text().splitlines()))
    assert len(reference) == len(found)
    for row in reference:
        ours = found[row["example"], row["boundary"], float(row["epsilon"]), int(row["n"])]
        for key in ("l2", "h1_semi", "h2_semi"):
            assert ours[key] == pytest.approx(float(row[key]), rel=1e-4)
        for key in ("rate_l2", "rate_h1", "rate_h2", "rate_energy"):
            assert ours[key] == (pytest.approx(float(row[key]), abs=0.01) if row[key] else None)


def test_penalty_loses_half_an_order_and_nitsche_does_not(shared_tmp_path):
    found = table(
        shared_tmp_path, example="smooth", boundary="nitsche,penalty", epsilon="1", n="32,64"
    )
    assert found["smooth", "nitsche", 1, 64]["rate_energy"] == pytest.approx(1, abs=0.02)
    assert found["smooth", "penalty", 1, 64]["rate_energy"] == pytest.approx(0.5, abs=0.1)
