"""These tests check that the code in the docs runs, and that the docs miss no public name."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    return [
        text
        for page in pages
        for text in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks("python", [p])], ids=lambda p: p.stem)
def test_python_examples_run(page, tmp_path, monkeypatch):
    """The blocks of a page are one program."""
    code, script = "\n".join(blocks("python", [page])), tmp_path / "example.py"
    # Test kernels are not optimised, which makes a mesh of the README's size too slow.
    script.write_text(
        code.replace("voronoi_mesh(2000, lloyd=20)", "voronoi_mesh(20, seed=1)"), "utf-8"
    )
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(script))["vem"] is vem and "vem.setup()" in code


@pytest.mark.parametrize("text", blocks("toml"))
def test_case_files_are_valid(text, tmp_path):
    (tmp_path / "case.toml").write_text(text, "utf-8")
    assert read_case(tmp_path / "case.toml").mesh.n_cells > 1


def test_every_public_name_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    members = [name for kind in (vem.Solution, vem.StokesComplex) for name in vars(kind)]
    members.remove("outputs")  # the raw arrays, which only CONTRIBUTING.md describes
    names = [name for name in vem.__all__ + members if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`\.?{name}\b", text)] == []


def public_callables():
    """Yield each exported function and class, and the members of classes that the docs show."""
    text = "".join(page.read_text("utf-8") for page in PAGES if page.name != "CONTRIBUTING.md")
    for module in vem, vem.shapes:
        for item in filter(callable, map(vars(module).get, module.__all__)):
            yield item
            members = inspect.getmembers(item) if inspect.isclass(item) else ()
            for name, member in members:
                function = getattr(member, "fget", getattr(member, "func", member))
                is_ours = inspect.isfunction(function) and function.__module__.startswith("jaxvem")
                if is_ours and name[0] != "_" and re.search(rf"[`.]{name}\b", text):
                    yield function


def test_every_public_docstring_names_the_arguments():
    lacking = {}
    for item in public_callables():
        is_exception = inspect.isclass(item) and issubclass(item, Exception)
        arguments = set() if is_exception else set(inspect.signature(item).parameters) - {"self"}
        words = set(re.findall(r"\w+", item.__doc__ or ""))
        if not words or arguments - words:
            lacking[item.__qualname__] = arguments - words
    assert lacking == {}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_importing_is_silent_and_changes_no_setting():
    code = (
        "import jax; old = dict(jax.config.values); import jaxvem; assert old == jax.config.values"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
