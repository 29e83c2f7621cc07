"""The error bar, on runs whose errors are known because they are made up."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from goalfem import Integral
from goalfem.adaptivity.control import answers as stored
from goalfem.adaptivity.control import errorbar
from goalfem.adaptivity.control.errorbar import SAFETY
from goalfem.adaptivity.level import Check, Estimate

TRUE, GOAL = 1.0, Integral(tol=1e-6)


def level(error, size, predicted=True, **more):
    """A level whose corrected value has that error."""
    sums = {"indicator_sum": size, "predicted_remainder": size * predicted}
    return Estimate(raw=TRUE - error - 0.25, estimate=0.25, **sums | more)


def bar(now, earlier, degree):
    return errorbar.bar(now, earlier, degree).size


def answers(estimates, correct=True):
    estimates = list(estimates)
    return [
        stored.answer(each, errorbar.bar(each, estimates[:number], 2), GOAL, correct)
        for number, each in enumerate(estimates)
    ]


@given(st.floats(-100, 100), st.lists(st.floats(1.6, 50), min_size=2, max_size=5), st.booleans())
def test_the_bar_holds_if_the_error_is_any_multiple_of_the_size(factor, falls, predicted):
    sizes = [1.0]
    for fall in falls:
        sizes.append(sizes[-1] / fall)
    *earlier, now = (level(factor * size, size, predicted, round_off_floor=1e-14) for size in sizes)
    assert abs(factor * sizes[-1]) <= bar(now, earlier, 2)


def test_with_a_steady_factor_the_bar_is_the_safety_factor_times_the_error():
    *earlier, now = (level(0.5 * size, size, predicted=False) for size in (1, 0.1, 0.01))
    assert bar(now, earlier, 2) == pytest.approx(SAFETY * 0.005)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_bar_follows_a_correction_that_gains_two_orders(degree):
    *earlier, now = (
        level(h ** (2 * degree + 2), h ** (2 * degree), predicted=False) for h in (1, 0.5, 0.25)
    )
    # The factor is known from the last level, whose cells were twice as large.
    assert 4 * SAFETY <= bar(now, earlier, degree) / 0.25 ** (2 * degree + 2) <= 5 * SAFETY + 1e-9


def test_values_that_agree_by_chance_do_not_shrink_the_bar_below_the_prediction():
    *earlier, now = (level(1e-3 + 1e-9 * size, size) for size in (1, 0.1, 0.01))
    assert bar(now, earlier, 2) >= 0.4 * 0.01


def test_there_is_no_bar_until_two_clearly_coarser_levels_exist():
    sizes = (1, 0.5, 0.45, 0.42, 0.1)
    found = answers(level(0.1 * size, size) for size in sizes)
    assert [answer.error is None for answer in found] == [True] * 4 + [False]


def test_the_bar_covers_the_value_of_a_level_that_is_hardly_coarser():
    earlier = [level(1e-4, 1), level(1e-5, 0.1), level(0.3, 0.011)]
    assert bar(level(1e-6, 0.01), earlier, 2) >= 0.3 - 1e-6


@pytest.mark.parametrize(
    ("part", "times"),
    [
        ("geometry_error", 1),
        ("round_off_floor", 1),
        ("solver_error", 1),
        ("saturation_remainder", SAFETY),
    ],
)
def test_each_known_part_adds_to_the_bar(part, times):
    earlier = [level(1e-2, 1), level(1e-3, 0.1)]
    plain, more = (bar(level(1e-4, 0.01, **{part: size}), earlier, 2) for size in (0, 1e-5))
    assert more - plain == pytest.approx(times * 1e-5)


def test_where_the_indicators_are_noise_the_bar_covers_the_last_change():
    noise = {"size": 1e-15, "round_off_floor": 1e-15}
    earlier = [level(0, **noise), level(0, **noise)]
    assert bar(level(0, **noise), earlier, 2) < 1e-14
    assert bar(level(1e-3, **noise), earlier, 2) > 1e-3


def test_a_raw_value_has_the_estimate_in_its_bar():
    levels = [level(0.1 * size, size) for size in (1, 0.1, 0.01)]
    corrected, raw = (answers(levels, correct)[-1] for correct in (True, False))
    assert (raw.value, corrected.value) == (levels[-1].raw, levels[-1].raw + 0.25)
    assert raw.error == pytest.approx(corrected.error + 0.25)


def test_a_reason_against_a_bar_leaves_none():
    levels = [level(0.1, 1), level(0.01, 0.1), level(0.001, 0.01, why_no_bar="it diverges")]
    assert answers(levels)[-1].error is None


def test_an_answer_keeps_its_estimate_under_the_stored_names():
    estimate = Estimate(*range(1, 15), is_resolved=False)
    (answer,) = answers([estimate])
    released = {"spread": 3, "unseen": 4, "floor": 5, "geometry": 6, "rough": 7, "scale": 9}
    assert answer.evidence.items() >= released.items()
    assert stored.recalled(answer) == estimate
    assert stored.recalled(replace(answer, evidence=released)) == Estimate(*range(1, 8), scale=9)


@pytest.mark.parametrize("correct", [True, False])
def test_the_parts_add_up_to_the_bar(correct):
    known = {"round_off_floor": 3e-6, "geometry_floor": 1e-6, "geometry_error": 4e-6}
    known |= {"solver_error": 5e-6, "data_share": 0.25}
    last = answers([level(0.5 * s, s, **known) for s in (1, 0.1, 0.01)], correct)[-1]
    assert sum(last.parts.values()) == pytest.approx(last.error)
    assert last.parts["geometry"] == pytest.approx(5e-6)
    assert last.parts["algebra"] == pytest.approx(7e-6)
    assert last.parts["data"] == pytest.approx(0.25 * SAFETY * 0.005, rel=1e-3)


@given(st.floats(0.15, 0.9), st.floats(3, 100), st.floats(3, 100))
def test_the_bar_holds_if_the_error_falls_as_a_lower_power_of_the_size(order, first, second):
    sizes = 1, 1 / first, 1 / (first * second)
    *earlier, now = (level(size**order, size) for size in sizes)
    assert bar(now, earlier, 2) >= sizes[-1] ** order


def test_changes_that_do_not_fall_leave_no_bar_and_ask_for_a_witness():
    *earlier, now = (level(error, size) for error, size in ((3, 1), (2, 0.03), (1, 0.001)))
    found = errorbar.bar(now, earlier, 2)
    assert found.size is None and found.if_witnessed < 1
    assert [check.passed for check in found.checks] == [False]


def test_a_forecast_that_holds_asks_for_no_witness():
    *earlier, now = (level(0.3 * size, size) for size in (1, 0.1, 0.01))
    found = errorbar.bar(now, earlier, 2)
    assert found.if_witnessed == math.inf and [check.passed for check in found.checks] == [True]


def test_levels_from_before_the_size_last_grew_are_no_evidence():
    found = answers(level(0.1 * size, size) for size in (1, 1e-3, 0.5, 0.1, 0.01))
    assert [answer.error is None for answer in found] == [True] * 4 + [False]


def test_levels_that_miss_a_wave_are_no_evidence():
    found = answers(level(0.1 * s, s, is_resolved=s < 0.5) for s in (1, 0.1, 0.01, 0.001))
    assert [answer.error is None for answer in found] == [True] * 3 + [False]


def test_a_suspect_level_has_no_bar_without_a_witness():
    doubt = {"is_suspect": True, "checks": (Check("locking", False, ""),)}
    *earlier, now = (level(0.1 * size, size, **doubt) for size in (1, 0.1, 0.01))
    found = errorbar.bar(now, earlier, 2)
    assert found.size is None and found.if_witnessed == 0


@given(st.floats(0.5, 12), st.integers(1, 5))
def test_a_witness_covers_an_error_that_falls_as_a_power_of_the_degree(power, degree):
    """The meshes all miss it alike, so that their values agree."""
    raw, corrected, further = ((degree + more) ** -power for more in (0, 1, 2))
    sums = {"witness_change": corrected - further, "witness_sum": corrected - further}
    *earlier, now = (level(corrected, size) for size in (1e-28, 1e-29, 1e-30))
    earlier = [replace(each, indicator_sum=1.0) for each in earlier]
    now = replace(now, indicator_sum=raw - corrected, is_suspect=True, **sums)
    assert bar(now, earlier, degree) >= corrected


@pytest.mark.parametrize(("found", "least", "most"), [(2e-4, 1e-3, 1.1e-3), (1e-9, 4e-4, 4.1e-4)])
def test_a_witness_that_finds_little_narrows_the_bar_but_at_most_tenfold(found, least, most):
    *earlier, now = (level(0.01 * size, size) for size in (10, 1, 0.1, 0.01))
    assert bar(now, earlier, 2) == pytest.approx(4e-3)
    assert least <= bar(replace(now, witness_change=found, witness_sum=found), earlier, 2) <= most


def test_a_witness_whose_own_indicators_are_noise_still_counts_with_its_change():
    *earlier, now = (level(0.01 * size, size, round_off_floor=1e-12) for size in (1, 0.1, 0.01))
    assert bar(replace(now, witness_change=3e-3, witness_sum=1e-13), earlier, 2) > 3e-3


def test_a_witness_that_finds_more_than_the_estimate_did_leaves_no_bar():
    *earlier, now = (level(0.1 * size, size) for size in (1, 0.1, 0.01))
    assert bar(replace(now, witness_change=0.02, witness_sum=0.02), earlier, 2) is None


@pytest.mark.parametrize(("found", "is_asked"), [(2e-5, True), (1e-6, False)])
def test_a_witness_that_bounds_nothing_is_replaced_at_once_on_thin_cells(found, is_asked):
    blind = level(0.6, 1e-5, witness_change=found, witness_sum=found)
    now = level(1e-3, 1e-2, is_suspect=True, hidden=1e-6)
    assert (errorbar.bar(now, [blind], 2).if_witnessed == 0) == is_asked


def test_where_elements_lock_a_falling_prediction_does_not_outdate_the_witness():
    doubt = {"is_suspect": True, "locks": True}
    first = level(5e-4, 1e-2, witness_change=2.4e-4, witness_sum=2.4e-4, **doubt)
    assert bar(level(2.7e-4, 1e-5, **doubt), [first, level(2.7e-4, 4e-4, **doubt)], 2) > 2.7e-4


def test_what_a_witness_found_on_a_coarser_mesh_stays_in_the_bar():
    *first, second, now = (level(0.1 * size, size) for size in (10, 1, 0.1, 0.01))
    plain = bar(now, [*first, second], 2)
    found = errorbar.bar(now, [*first, replace(second, witness_change=0.05, witness_sum=0.05)], 2)
    assert found.size > 10 * plain and found.if_witnessed == 0


def test_once_round_off_widens_the_bar_an_earlier_answer_is_the_best():
    floors = (1e-6, 1e-6, 1e-6, 1e-5, 1e-4)
    found = answers(level(0, floor, round_off_floor=floor) for floor in floors)
    assert stored.best(found) == found[2]
    moved = answers([*map(stored.recalled, found), level(1e-3, 1e-4, round_off_floor=1e-3)])
    assert stored.best(moved) == moved[-1]


def test_a_value_that_drifts_ever_faster_under_the_round_off_floor_has_no_bar():
    def noisy(*errors):
        *earlier, now = (level(error, 1e-6, round_off_floor=1e-6) for error in errors)
        return bar(now, earlier, 2)

    assert noisy(20e-5, 19e-5, 17e-5) is None
    assert noisy(20e-5, 19e-5, 17e-5, 17e-5) is None
    assert noisy(3e-5, 1e-5, 0) is not None
    assert noisy(0, 1e-5, -1e-5) is not None
    real = [level(error, 1e-3, round_off_floor=1e-6) for error in (3e-5, 2e-5)]
    assert bar(level(0, 1e-6, round_off_floor=1e-6), real, 2) is not None
