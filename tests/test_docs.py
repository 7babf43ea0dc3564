"""The manual's examples run, and its links lead somewhere.

A page's blocks run in order, in one folder. `python` and `sh` blocks run, `bash` and `py` not.
A block in another language is saved under the file name that its first line gives.
"""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import idvrl_fem as iv
from benchmarks import tables
from tests.helpers import ROOT, idvrl

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NEEDS = {"firedrake": pytest.mark.firedrake, "own-model": pytest.mark.dolfinx}


def blocks_of(page):
    return [
        block for block in BLOCK.findall(page.read_text("utf-8")) if block[0] not in ("bash", "py")
    ]


def run_command(line, request):
    program, *arguments = shlex.split(line)
    if program == "gmsh":
        gmsh, (dimension, geometry) = request.getfixturevalue("gmsh"), arguments
        gmsh.open(geometry)
        gmsh.model.mesh.generate(-int(dimension))
        gmsh.write(str(Path(geometry).with_suffix(".msh")))
    elif program != "idvrl":
        if not shutil.which("cc"):
            pytest.skip("there is no C compiler")
        subprocess.run([program, *arguments], check=True)
    else:
        result = idvrl(*arguments)
        assert (result.exit_code, result.stderr) == (0, "")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=NEEDS.get(page.stem, ()))
        for page in PAGES
        if blocks_of(page)
    ],
)
@pytest.mark.slow
def test_the_examples_run(page, request):
    if page.stem == "firedrake":
        import idvrl_fem.spaces.firedrake_import
    if page.stem == "own-model":
        import idvrl_fem.spaces.dolfinx_import  # noqa: F401
    names = {"__name__": __name__}
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line, request)
        else:
            Path(re.search(r"\w+\.\w+", code)[0]).write_text(code, "utf-8")


def test_a_new_equation_takes_under_30_lines():
    [(_, code)] = blocks_of(ROOT / "docs/new-equation.md")
    assert len(code.splitlines()) < 30


def test_every_key_of_a_problem_file_is_documented():
    manual = (ROOT / "docs/problem-file.md").read_text("utf-8")
    classes = [getattr(iv, name) for name in iv.__all__ if name[0].isupper()]
    keys = {key for cls in classes for key in getattr(cls, "model_fields", ())}
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", manual)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, (path, anchor)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_tables_are_the_stored_results(page):
    text = page.read_text("utf-8")
    assert tables.with_tables(text) == text


def test_a_benchmark_replaces_only_the_rows_that_it_ran(tmp_path, monkeypatch):
    for name in ("RECORDED", "DOCS"):
        monkeypatch.setattr(tables, name, tmp_path)
    Path("page.md").write_text("Before\n<!-- table: speed -->\nstale\n<!-- end -->\nAfter\n")
    for commit, rows in (("aaa", [["rod", 1], ["plate", 2], ["cube", 3]]), ("bbb", [["plate", 5]])):
        monkeypatch.setattr(tables, "commit", lambda commit=commit: commit)
        tables.record("speed", ["task", "seconds"], rows)
    page = Path("page.md").read_text()
    assert "| rod | 1 |\n| plate | 5 |\n| cube | 3 |\n" in page
    assert re.search(r"Measured at aaa, on .* plate: at bbb, on .*\nAfter", page, re.DOTALL)
    assert "stale" not in page


def test_the_workflow_calls_the_readmes_test_command():
    [command] = re.findall(r".*pytest.*", (ROOT / "README.md").read_text("utf-8"))
    assert command in (ROOT / ".github/workflows/tests.yml").read_text("utf-8")
