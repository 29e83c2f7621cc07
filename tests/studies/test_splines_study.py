import csv
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from goalfem.output.study_report import Report
from goalfem.studies import splines
from goalfem.studies.parameters import values_of

REFERENCE = Path(__file__).parents[1] / "data" / "splines.csv"


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    report = Report(
        "splines", "", tmp_path_factory.mktemp("splines"), MPI.COMM_SELF, pictures=False
    )
    typed = {"epsilon": "0.1,0.01,1e-8", "degree": "6,14,20"}
    splines.run(report, **values_of(splines.PARAMETERS, typed))
    rows = report.tables["splines"].records()
    return {(r["nu"], r["knots"], r["epsilon"], r["degree"]): r for r in rows}


def test_energy_errors_are_those_found_in_260_digits(found):
    reference = list(csv.DictReader(REFERENCE.read_text().splitlines()))
    assert len(reference) == len(found)
    for row in reference:
        ours = found[int(row["nu"]), row["knots"], float(row["epsilon"]), int(row["degree"])]
        assert ours["dofs"] == int(row["dofs"])
        assert ours["energy_error_percent"] == pytest.approx(
            float(row["energy_error_percent"]), rel=1e-3
        )


@pytest.mark.parametrize("nu", [1, 2, 3])
def test_only_repeated_knots_converge_exponentially_in_the_balanced_norm(found, nu):
    def errors(knots, epsilon):
        return np.array(
            [found[nu, knots, epsilon, p]["balanced_error_percent"] for p in (6, 14, 20)]
        )

    for epsilon in (0.1, 0.01, 1e-8):
        assert (np.diff(np.log(errors("repeated", epsilon))) / [8, 6] < -0.8).all()
    assert errors("simple", 1e-8)[2] / errors("simple", 1e-8)[1] == pytest.approx(14 / 20, rel=0.05)
