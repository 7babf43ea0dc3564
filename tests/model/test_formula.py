import contextlib
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from idvrl_fem import InputError
from idvrl_fem.model.formula import Formula

X = np.array([-1.5, 0.25, 2.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**-1", -(X**2) + 0.5),
        ("2 * x^3", 2 * X**3),
        ("sin(π × x) − 1", np.sin(math.pi * X) - 1),
        ("0 < x <= 1 or not x < 2", [0, 1, 1]),
        ("where(x > 0 and t > 1, sqrt(x), max(x, -1))", [-1, 0.5, math.sqrt(2)]),
        ("(x > 0) - (x > 1)", [0, 1, 0]),
        (" atan2(x, 1)\n + x % 1", np.arctan(X) + X % 1),
    ],
)
@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_values(text, expected, array):
    np.testing.assert_allclose(Formula(text)({"x": array(X), "t": 2.0}), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "only finite numbers"),
        ("x.real", "only finite numbers"),
        ("[x for x in x]", "only finite numbers"),
        ("exec(1)", "unknown function"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("xx + 1", "Did you mean 'x'"),
        ("2x", "write 2\\*x"),
        ("0,5 * x", "'0,5' has a decimal comma"),
        ("1,05 * x", "'1,05' has a decimal comma"),
        ("exp(-0,5 * x)", "decimal comma"),
        ("-" * 1000 + "x", "nests deeper"),
        ("x+" * 10_000 + "x", "at most 20,000"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text)({"x": X})


def test_a_tower_of_powers_overflows_and_does_not_hang():
    assert Formula("9^9^9^9")({}) == math.inf


TOKENS = [
    *"x()+-*/^%<>,.[]'_ ",
    "1",
    "0",
    "1e308",
    "pi",
    "sin(",
    "where(",
    "max(",
    " and ",
    " not ",
    "==",
    "True",
    "1j",
    "lambda:",
]


@settings(max_examples=1000)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)))
def test_any_text_gives_numbers_or_a_refusal(text):
    with contextlib.suppress(InputError):
        assert Formula(text)({"x": X}).dtype == np.float64


def combine(parts):
    rules = {"+": np.add, "-": np.subtract, "*": np.multiply}
    return st.builds(
        lambda a, sign, b: (f"({a[0]}) {sign} ({b[0]})", rules[sign](a[1], b[1])),
        parts,
        st.sampled_from(list(rules)),
        parts,
    ) | parts.map(lambda part: (f"cos({part[0]})", np.cos(part[1])))


@given(
    st.recursive(
        st.just(("x", X)) | st.integers(-9, 9).map(lambda k: (str(k), float(k))),
        combine,
        max_leaves=12,
    )
)
def test_random_expressions_equal_numpy(expression):
    np.testing.assert_allclose(Formula(expression[0])({"x": X}), expression[1], rtol=1e-12)
