"""Whatever the text, a formula gives an expression or an InputError."""

from contextlib import suppress

import basix.ufl
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from goalfem.errors import InputError
from goalfem.formulas.evaluate import evaluate, is_positional, lowered
from goalfem.formulas.formula import Formula, abstract_mesh
from goalfem.formulas.parser import MAX_LENGTH, MAX_NESTING

MESH = abstract_mesh(2)
VECTORS = ufl.FunctionSpace(MESH, basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
U = ufl.Coefficient(VECTORS)
FIELDS = {"u": U, "p": U[0], "n": ufl.FacetNormal(MESH), "stress": ufl.grad(U)}
MANY = settings(max_examples=max(300, settings().max_examples))

LEAVES = "x y z u p n stress pi 0 1 2 0.5 1e308 1e-320 9e999 99999999999 (x<1) (1<2)".split()
SIGNS = "+ - * / ^ ** < <= == != and or".split()
FUNCTIONS = "abs min max sqrt exp log tan atan2 cosh tanh erf where grad div dot".split()


def extended(inner):
    arguments = st.lists(inner, min_size=1, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "", "-", "not "]), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), arguments),
        st.builds("{}[{}]".format, inner, st.sampled_from(["0", "1", "2", "0, 1", "x", "-1"])),
    )


GRAMMATICAL = st.recursive(st.sampled_from(LEAVES), extended, max_leaves=6)
SOUP = st.lists(st.sampled_from([*LEAVES, *SIGNS, *FUNCTIONS, *"()[],.²⁻π−= ", "not"])).map("".join)


@MANY
@given(GRAMMATICAL | SOUP | st.text())
def test_fuzzed_text_gives_no_other_error(text):
    with suppress(InputError):
        expression = Formula(text).expression(MESH, FIELDS)
        assert lowered(expression).ufl_shape == expression.ufl_shape
        if is_positional(expression):
            assert evaluate(expression, np.ones((3, 2))).shape == (3, *expression.ufl_shape)
    with suppress(InputError):
        assert np.isfinite(Formula(text).number())
    with suppress(InputError):
        assert isinstance(Formula(text).condition(MESH), ufl.classes.Condition)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends where a number"),
        ("x +", "ends where a number"),
        ("(x", '")" should follow'),
        ("2x", 'needs its "*"'),
        ("0,5", "Decimals take a point"),
        ("x = 1", 'Write "=="'),
        ("x < 1 && y < 1", 'Write "and"'),
        ("sine(x)", 'Did you mean "sin"'),
        ("ln(x)", '"log"'),
        ("sin(x, y)", "takes 1 argument"),
        ("X", 'Did you mean "x"'),
        ("z", 'no "z" on a 2D mesh'),
        ("1/0", "divides by zero"),
        ("x/(1 - 1)", "divides by zero"),
        ("exp(1000)", "overflows"),
        ("9^9^9^9", "overflows"),
        ("sqrt(-1)", "no value"),
        ("(-8)^(1/3)", "no value"),
        ("u + 1", "different shapes"),
        ("u*u", "dot(a, b)"),
        ("u[2]", "from 0 to 1"),
        ("x and y", "a condition is needed"),
        ("__import__('os').system('true')", "at character 12"),
        ("x.real", "at character 2"),
        ("x" + "+x" * MAX_LENGTH, "limit"),
        ("(" * 5000 + "x" + ")" * 5000, "limit"),
        ("-" * 5000 + "x", "limit"),
        ("x" + "^x" * 5000, "limit"),
        ("grad(" * 30 + "exp(x*y)" + ")" * 30, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_key(text, cause):
    with pytest.raises(InputError) as caught:
        Formula(text, key="source").expression(MESH, FIELDS)
    assert str(caught.value).startswith(f'source = "{text[:50]}')
    assert cause in str(caught.value)


def test_nesting_up_to_the_limit_works():
    text = "sin(1 + " * MAX_NESTING + "x" + ")" * MAX_NESTING
    expected = 0.5
    for _ in range(MAX_NESTING):
        expected = np.sin(1 + expected)
    assert evaluate(Formula(text).expression(MESH), np.array([[0.5, 0]])) == pytest.approx(expected)


def test_parameters_that_double_again_and_again_are_refused():
    def doubled(times):
        parameters = {"a0": Formula("x")}
        for k in range(times):
            parameters[f"a{k + 1}"] = Formula(f"a{k}*a{k}", parameters)

    doubled(10)
    with pytest.raises(InputError, match="limit"):
        doubled(60)
