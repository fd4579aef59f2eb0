import ast
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]


def imports(folder):
    """The absolute name, as installed, of everything that the folder's modules import."""
    for path in (ROOT / folder).rglob("*.py"):
        package = ["ppl"] * (folder != "ppl") + list(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name, False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) - node.level + 1] if node.level else []
                module = ".".join([*base, *filter(None, [node.module])])
                yield from ((path, f"{module}.{a.name}", bool(node.level)) for a in node.names)


@pytest.mark.parametrize("folder", ["ppl", "inference", "models"])
def test_the_three_folders_import_only_downwards(folder):
    for path, name, relative in imports(folder):
        upper = re.match(r"(ppl\.)?(inference|models)\b", name)
        assert not upper or (relative and upper[2] == folder), f"{path} imports {name}"
        assert folder == "ppl" or upper or not relative, f"{path} must import {name} absolutely"


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_and_links_in_the_docs_work(page, tmp_path, monkeypatch):
    text = page.read_text()
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "page"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), scope)
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_beside_the_users_own_modules(source, tmp_path):
    def run(*command, cwd=tmp_path):
        return subprocess.run(
            command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    # The new environment borrows this one's dependencies, but not its editable install.
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    packages = next((tmp_path / "env/lib").glob("*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    pip = (sys.executable, "-m", "pip", "-q")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(*pip, "install", "--no-deps", "--target", packages, requirement)
    assert {p.name for p in packages.iterdir() if p.is_dir() and "." not in p.name} == {"ppl"}
    assert (packages / "ppl/py.typed").exists()

    (work := tmp_path / "work").mkdir()
    for name in ("models.py", "inference.py"):
        (work / name).write_text("raise RuntimeError('the library imported a file of the user')")
    shutil.copy(ROOT / "examples/demo.py", work)
    assert run(python, "-c", "import ppl; print(ppl.__file__)", cwd=work).startswith(str(packages))
    output = run(python, "demo.py", cwd=work)
    assert all(text in output for text in ("log evidence -26.0", "switch", "0.776"))
    assert "Problems" not in output
