"""Bounds of formulas, their factors, and their integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from idvrl_fem.model.algebra import separated
from idvrl_fem.model.formula import Expression, parse
from idvrl_fem.model.integration import antiderivative, sampled_along
from idvrl_fem.model.intervals import Interval, bounds_of
from idvrl_fem.model.values import variables_of

SHAPES = [
    *(f"({{}} {it} {{}})" for it in ("+", "-", "*", "/", "%", "<", ">=", "and", "or")),
    *(f"{it}({{}})" for it in ("sin", "cos", "tan", "cosh", "tanh", "exp", "log", "sqrt", "abs")),
    *(f"{it}({{}})" for it in ("sign", "floor", "asin", "acos", "atan", "sinh", "-")),
    *(f"{it}({{}}, {{}})" for it in ("min", "max", "hypot", "atan2")),
    *("({})^2", "({})^3", "({})^-2", "({})^1.5", "(not {})", "(0 < {} < {})"),
    *("where({}, {}, {})", "where(x > 0 and {} > 0, {}, {})"),
    "interp({}, [-1, 0, 0, 0.5, 2], [3, -1, 2, 4, 0])",
]
formulas = st.recursive(
    st.sampled_from(["x", "t", "x", "t", "2", "0.3"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner, inner),
    max_leaves=12,
)


@settings(max_examples=400)
@given(formulas, st.integers(0, 1000))
def test_the_bounds_hold_every_value(text, seed):
    random, formula = np.random.default_rng(seed), parse(text)
    lows, widths = random.normal(size=(2, 20, 1)), 10 ** random.uniform(-3, 0.5, (2, 20, 1))
    values = formula(dict(zip("xt", lows + widths * random.random((2, 20, 30)), strict=True)))
    low, high, _ = bounds_of(
        formula, dict(zip("xt", map(Interval, lows, lows + widths), strict=True))
    )
    if "log" in text or "sqrt" in text or "as" in text or "ac" in text or "1.5" in text:
        # A comparison or a choice may hide a NaN, of which bounds know nothing.
        values = np.where(
            any(it in text for it in ("<", ">", "and", "or", "not", "where")), np.nan, values
        )
    slack = 1e-9 * (1 + np.abs(values))
    with np.errstate(all="ignore"):
        assert not (np.isfinite(values) & ((values < low - slack) | (values > high + slack))).any()


@settings(max_examples=300)
@given(formulas)
def test_the_products_add_up_to_the_formula(text):
    at = dict(zip("xt", np.random.default_rng(0).normal(size=(2, 20)), strict=True))
    products, whole = separated(text, frozenset("t")), parse(text)(at)
    if np.isfinite(whole).all() and "/" not in text and "-2" not in text:
        with np.errstate(all="ignore"):
            total = sum(parse(Expression(a))(at) * parse(Expression(b))(at) for a, b in products)
        np.testing.assert_allclose(np.where(np.isfinite(total), total, whole), whole, 1e-6, 1e-6)
    assert all(variables_of(own) <= {"t"} for own, _ in products)


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("1e6 * (0.3 < t < 0.300001)", 1.0),
        ("t + exp(-((t - 0.77) / 1e-7)^2) / 1e-7", 0.5 + np.sqrt(np.pi)),
        ("1 / cosh(1e5 * (t - 0.4))^2", 2e-5),
        ("1e-5 / ((t - 0.5)^2 + 1e-10)", 2 * np.arctan(5e4)),
        ("t % 0.01 < 1e-5", 1e-3),
        ("interp(2 * t, [0.5, 0.501, 0.502], [0, 7, 0])", 0.0035),
        ("sin(300 * t)", (1 - np.cos(300)) / 300),
        ("1 / sqrt(t)", 2.0),
    ],
)
def test_no_feature_is_too_narrow_to_integrate(text, integral):
    assert sampled_along(parse(text), {"t": (0.0, 1.0)}).means == pytest.approx(integral, rel=1e-4)


def test_an_antiderivative_holds_across_a_peak():
    enthalpy = antiderivative(parse("2 + u / 100 + exp(-((u - 933) / 0.01)^2) * 1e4"), "u", 300.0)
    u = np.array([-50.0, 300, 932.99, 933, 933.004, 5000])
    exact = 2 * u + u**2 / 200 + 50 * np.sqrt(np.pi) * special.erf((u - 933) / 0.01)
    np.testing.assert_allclose(enthalpy(u), exact - exact[1], atol=1e-4)
