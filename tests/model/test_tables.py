"""Tables as spreadsheets save them, and formulas that are taken apart."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idvrl_fem as iv
from idvrl_fem.model.algebra import FREE, NONLINEAR, linear_parts
from idvrl_fem.model.formula import Expression, parse
from tests.helpers import QUICK, rod

ROWS = [[0, 20.5], [0.125, 1234.5], [0.4, -3]]
SAVED = {
    "clean": b"0,20.5\n0.125,1234.5\n0.4,-3",
    "title": "Recipe 7, rev. B\n\ntime (s),T (°C)\n0,20.5\n\n0.125,1234.5\n,\n0.4,-3\n".encode(
        "cp1252"
    ),
    "mark": "t,T\r\n0,20.5\r\n0.125,1234.5\r\n0.4,-3\r\n".encode("utf-8-sig"),
    "semicolons": b"sep=;\nZeit;Wert;\n0;20,5;\n0,125;1.234,5;\n0,4;-3;\n;;\n",
    "quoted commas": b'"0","20,5"\n"0,125","1234,5"\n"0,4","-3"\n',
    "thousands": b'0,20.5\n0.125,"1,234.5"\n0.4,-3\n',
    "utf-16": "t\tT\n0\t20,5\n0,125\t1\u202f234,5\n0,4\t−3\n".encode("utf-16"),
    "spaces": b"# made by a script\n  0   2.05E+01\n0.125  1234.5\n .4 -3.\n",
    "swapped": b"T,time (s)\n20.5,0\n1234.5,0.125\n-3,0.4",
    "indented": b",t,T\r,0,20.5\r,0.125,1234.5\r,0.4,-3\r",
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_saved_table_equals_the_inline_one(kind):
    Path("recipe.csv").write_bytes(SAVED[kind])
    assert iv.Target(value="recipe.csv") == iv.Target(value=ROWS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"t;T\n0;1\n1;n/a\n2;3", "line 3: 'n/a' is no number"),
        (b"t,T\nO,1\n1,2\n2,3", "line 2: 'O' is no number"),
        (b"t,T\n#DIV/0!,1\n1,2\n2,3", "line 2: '#DIV/0!' is no number"),
        (b"0,1\n1,\n2,3", "line 2: an empty cell"),
        (b"0,1\n2,2\n1,3", "line 3: the first column must not fall"),
        (b"t,a,b\n0,1,2\n1,2,3", "Choose one.*a, b"),
        (b"0,0,20,5\n0,5,30,5", "save it with semicolons"),
        (b"0;1,200\n1;1,300", "decimal comma or a thousands mark"),
        (b"0;1.5\n1;2,5", "another decimal mark"),
        (b"0:00,20\n0:30,40", "not as 1:30"),
        (b"0,20", "from 2 to"),
        (b"PK\x03\x04", "workbook"),
        (b"", "no row"),
    ],
)
def test_a_doubtful_table_is_refused_by_its_cause(content, cause):
    Path("recipe.csv").write_bytes(content)
    with pytest.raises(iv.InputError, match=f"recipe.csv: .*{cause}"):
        iv.Target(value="recipe.csv")


def test_the_run_folder_keeps_a_table_of_any_length():
    times = np.linspace(0, 0.4, 5000)
    np.savetxt(
        "log.csv", np.c_[times, 0 * times, times**2], delimiter=",", header="t,a,b", comments=""
    )
    problem = rod(
        parameters={"wanted": {"file": "log.csv", "column": "b"}},
        targets=[iv.Target(value="10 * wanted", weight=100.0)],
    )
    run = iv.train(problem, iterations=1, **QUICK)
    Path("log.csv").unlink()
    assert iv.evaluate(run.path, **QUICK).summary["targets"][0]["desired"] == pytest.approx(1.6)
    assert (run.path / "report.html").stat().st_size < 20_000


formulas = st.recursive(
    st.sampled_from(["u", "a", "x", "2", "-0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "({} - {})",
                "({} * {})",
                "({} / (3 + {}^2))",
                "-{} * sin({})",
                "where(x > 0, {}, {})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=10,
)


@settings(max_examples=200)
@given(formulas)
def test_the_linear_parts_of_a_formula_add_up_to_it(text):
    at = dict(zip("uax", np.random.default_rng(0).normal(size=(3, 6)), strict=True))
    parts = {key: parse(Expression(str(it))) for key, it in linear_parts(text, "ua").items()}
    total = sum(
        part(at) * (1 if key in (FREE, NONLINEAR) else at[key]) for key, part in parts.items()
    )
    np.testing.assert_allclose(total, parse(text)(at), atol=1e-9)
    assert all(part.variables <= {"x"} for key, part in parts.items() if key != NONLINEAR)
