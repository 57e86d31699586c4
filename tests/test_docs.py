"""The README, the docs and the notebooks run, and describe the package as it is."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import purc_jax as purc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(code_of(page), page.name, "exec"), names)
    assert names["purc"] is purc


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for module in (purc, purc.io, purc.plot):
        for name in module.__all__:
            assert re.search(rf"`(\w+\.)?{name}\b", reference), name
            public = getattr(module, name)
            assert isinstance(public, tuple) or public.__doc__, name


def test_the_architecture_page_lists_the_folders_in_the_order_of_their_imports():
    page, package = (ROOT / "docs" / "architecture.md").read_text("utf-8"), ROOT / "purc_jax"
    listed = re.findall(r"\b(\w+)(?:\.py|/)", page.split("```")[1])
    files = [path.relative_to(package) for path in package.rglob("*.py")]
    files = [path for path in files if len(path.parts) > 1 or not path.name.startswith("_")]
    assert set(listed) == {Path(path.parts[0]).stem for path in files}
    for path in files:
        outside = rf"^from \.{{{len(path.parts)}}}(\w+)"
        for name in re.findall(outside, (package / path).read_text("utf-8"), re.M):
            assert listed.index(name) >= listed.index(Path(path.parts[0]).stem), (path, name)


def test_links_and_named_tests_exist():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py"))
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
        for name in re.findall(r"`(test_\w+)`", page.read_text("utf-8")):
            assert f"def {name}(" in tests, (page.name, name)
