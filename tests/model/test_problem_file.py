import shutil
from pathlib import Path

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import ENGINES, QUICK, ROOT, idvrl

TEXT = """# Température d'une plaque, en °C
name = "plaque chauffée"
mesh = "maillage é.msh"
duration = 1.0
time_step = 0.1

[equation]
type = "heat"
diffusivity = { steel = 0.001, copper = "0.002 + x / 100" }

[[boundaries]]
type = "dirichlet"
on = "left"

[[actuators]]
center = [0.05, 0.05]
width = 0.02

[[targets]]
region = "steel"
value = 1.5
"""


def write(text=TEXT, folder=".", encoding="utf-8"):
    Path(folder).mkdir(exist_ok=True)
    shutil.copy(ROOT / "meshes/two_materials.msh", Path(folder, "maillage é.msh"))
    Path(folder, "plate.toml").write_bytes(text.encode(encoding))
    return Path(folder, "plate.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_file_as_people_save_it_is_the_clean_problem(encoding, line_end):
    clean, saved = (
        iv.load_problem(write()),
        iv.load_problem(write(TEXT.replace("\n", line_end), "Mes données (2)", encoding)),
    )
    assert saved.model_dump() == clean.model_dump()
    np.testing.assert_array_equal(saved.mesh.points, clean.mesh.points)


def test_a_stray_byte_leaves_utf8_alone_and_a_guessed_code_page_is_told(caplog):
    path = write()
    path.write_bytes(path.read_bytes() + b"# 20 \xb0C")
    assert iv.load_problem(path).name == "plaque chauffée"
    assert not caplog.records
    iv.load_problem(write(encoding="cp1252"))
    assert "read as cp1252" in caplog.text


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("value = 1.5", "value = 1,5", "'1,5' has a decimal comma"),
        ("value = 1.5", 'value = "1,5"', "'1,5' has a decimal comma"),
        ("width = 0.02", 'width = "0,02"', "'0,02' has a decimal comma"),
        ("[0.05, 0.05]", "[0,05, 0,05]", "decimal comma"),
        ("[0.05, 0.05]", "[0,5, 0,5]", "decimal comma"),
        ("duration", "duraton", "Did you mean 'duration'"),
        ("width", "widht", "actuators #1: unknown key 'widht'. Did you mean 'width'"),
        ("diffusivity", "difusivity", "Did you mean 'diffusivity'"),
        ('"left"', '"Left"', "Did you mean 'left'"),
        ('"steel"', '"steal"', "Did you mean 'steel'"),
        ("copper =", "coper =", "Did you mean 'copper'"),
        ('"heat"', '"haet"', "Did you mean 'heat'"),
        ('"dirichlet"', '"dirichlett"', "Did you mean 'dirichlet'"),
        ("value = 1.5", 'value = 1.5\n[training]\nupdate = "tempred"', "Did you mean 'tempered'"),
        ("value = 1.5", 'value = "1 + z"', "unknown variable 'z'"),
        ("value = 1.5", 'value = "1 / x"', "not finite at"),
        ("value = 1.5", "", "targets #1: value: this key is required"),
        ("width = 0.02", "width = -1", "greater than 0"),
        ("steel = 0.001, ", "", "without a value"),
        ("steel = 0.001", "steel = -0.001", "must not be negative"),
        ("[0.05, 0.05]", "[50, 50]", "has no effect"),
        ('region = "steel"', "center = [9, 9]\nradius = 1", "outside the mesh"),
        ("time_step = 0.1", "time_step = 0.3", "whole number of time steps"),
        ("time_step = 0.1", "time_step = 1e-9", "100,000 steps"),
        ("maillage é", "absent", "absent.msh: cannot read"),
        ('"heat"', "“heat”", "curly"),
        ("maillage é", "C:\\meshes\\x", "backslash"),
        ("name =", "format = 4\nname =", "upgrade"),
        ("name =", 'format = "1"\nname =', "a whole number"),
        ("plaque chauffée", "", "name: this must not be empty"),
        pytest.param(TEXT, "\n", "the file is empty", id="empty"),
        ('"maillage é.msh"', "{ size = [1, 1], points = 90000 }", "GB of memory"),
    ],
)
def test_mistakes_are_named(right, wrong, message):
    result = idvrl("check", write(TEXT.replace(right, wrong)), "--engine=skfem", "--no-plots")
    assert result.exit_code == 2
    assert "plate.toml" in result.stderr
    assert message in result.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "warning"),
    [
        ("width = 0.02", "width = 0.002", "actuator 'actuator 1' is too small for the mesh"),
        (
            'region = "steel"',
            "center = [0.05, 0.05]\nradius = 0.001",
            "target 'target 1' is too small",
        ),
        (
            'type = "heat"',
            'type = "heat"\nheating = "20 * u^3"',
            "too long for the nonlinear term",
        ),
        ('type = "heat"', 'type = "heat"\nheating = "-0.2 * u^3"', None),
    ],
)
def test_warnings(right, wrong, warning):
    result = idvrl("check", write(TEXT.replace(right, wrong)), "--engine=skfem", "--no-plots")
    assert result.exit_code == 0
    assert warning in result.stderr if warning else not result.stderr


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mesh", ["plate_with_holes", "bracket", "dome"])
@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.slow
def test_init_writes_a_file_that_trains(mesh, engine):
    assert idvrl("init", ROOT / f"meshes/{mesh}.msh", "--out", "sub folder/p.toml").exit_code == 0
    run = iv.train(iv.load_problem("sub folder/p.toml"), **(QUICK | {"engine": engine}))
    assert run.summary["objective"] < 0.5 * run.summary["uncontrolled_objective"]
    # The file chooses the step, but not the mesh, and the bracket's is coarse.
    assert [it for it in run.summary["warnings"] if "not resolved: the mesh" not in it] == []
    assert "exists" in idvrl("init", mesh, "--out", "sub folder/p.toml").stderr


@pytest.mark.parametrize("name", ["heated_bracket", "two_materials", "dome"])
@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.slow
def test_the_shipped_examples_halve_their_objective(name):
    summary = iv.train(iv.load_problem(name), iterations=20, **QUICK).summary
    assert summary["objective"] < 0.5 * summary["uncontrolled_objective"]


@pytest.mark.parametrize("name", ["熱伝導の表", "ソース", "表面温度", "20 ℃"])
def test_a_file_in_cp932(name):
    """The second bytes of 表 and ソ are backslashes."""
    text = TEXT.partition("\n")[2].replace("plaque chauffée", name)
    text = text.replace("maillage é.msh", "two_materials")
    assert iv.load_problem(write(text, encoding="cp932")).name == name


@pytest.mark.parametrize("name", ["chauffées", "Größe", "l’été", "it’s", "µm at 20 °C", "Ångström"])
def test_accents_do_not_pass_for_japanese(name):
    text = TEXT.partition("\n")[2].replace("plaque chauffée", name)
    text = text.replace("maillage é.msh", "two_materials")
    assert iv.load_problem(write(text, encoding="cp1252")).name == name


def test_another_code_page_is_blamed_for_what_it_breaks():
    with pytest.raises(iv.InputError, match="Save it as UTF-8"):
        iv.load_problem(write('name = "成功"', encoding="big5"))


@pytest.mark.parametrize(("given", "meant"), [("Heat", "heat"), (" ALLEN-CAHN", "allen_cahn")])
def test_types_may_be_spelled_as_their_classes_are(given, meant):
    text = TEXT.replace('"heat"', f'"{given}"').replace('"dirichlet"', '"Dirichlet"')
    problem = iv.load_problem(write(text.replace("diffusivity =", "#")))
    assert problem.equation.type_name == meant


def test_a_formula_where_a_number_belongs():
    assert iv.load_problem(write(TEXT + 'weight = "max(1,2) * 5"')).targets[0].weight == 10
    for wrong, cause in (
        ('"where(t>0.18,500,0)"', "weight: only a number is allowed here, not a formula in t"),
        ('"0,5"', "decimal comma"),
        ('"high"', "a number is needed"),
        ('"where(t>0.18,500,0)', "not valid TOML"),
        ("where(t>0.18,500,0)", "goes in quotes"),
    ):
        with pytest.raises(iv.InputError, match=cause):
            iv.load_problem(write(f"{TEXT}weight = {wrong}"))
