import pytest

from goalfem.errors import InputError
from goalfem.studies.parameters import Parameter, values_of

PARAMETERS = {
    "n": Parameter((4, 8), "cells", least=2, multiple_of=2),
    "a": Parameter(50.0, "exponent", above=0),
    "mesh": Parameter(("A1",), "family", choices=("A1", "A2")),
}


def test_typed_values_replace_the_defaults():
    values = values_of(PARAMETERS, {"n": "16, 2^5,16", "mesh": "a2"})
    assert values == {"n": (16, 32), "a": 50.0, "mesh": ("A2",)}
    assert values_of(PARAMETERS, {"n": "6", "a": "1/4"})["n"] == (6,)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("N", "4", 'Did you mean "n"'),
        ("n", "4,,8", "missing"),
        ("n", "4.5", "whole number"),
        ("n", "5", "multiple of 2"),
        ("n", "0", "at least 2"),
        ("a", "0", "above 0"),
        ("a", "1,2", "one value"),
        ("a", "nan", "not known"),
        ("mesh", "A3", "A1, A2"),
    ],
)
def test_a_bad_value_is_quoted_with_its_cause(name, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        values_of(PARAMETERS, {name: text})
    assert f"{name}={text}" in str(caught.value)
