"""The source stays easy to find one's way in, and docs/architecture.md stays true to it."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "service/vsbbf"
MODULES = {path.relative_to(SOURCE).as_posix(): path.read_text() for path in SOURCE.rglob("*.py")}
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()


def modules_with(pattern):
    return [name for name, text in MODULES.items() if re.search(pattern, text, re.M)]


def test_no_folder_has_more_than_fifteen_files():
    files = [path for path in SOURCE.rglob("*.*") if path.suffix not in (".pyc", ".so")]
    assert [folder for folder, n in Counter(p.parent for p in files).items() if n > 15] == []


def test_a_name_stands_for_one_class():
    names = Counter(re.findall(r"^class ([A-Z]\w*)", "\n".join(MODULES.values()), re.M))
    # The second `Spec` is the request body, whose name the OpenAPI document has published.
    assert [name for name, count in names.items() if count > 1] == ["Spec"]


def test_every_module_and_class_says_what_it_is_for():
    silent = [
        (name, getattr(node, "name", None))
        for name, text in MODULES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert silent == []


def test_only_the_adapter_imports_uvicorn():
    assert modules_with(r"^\s*(from|import) uvicorn") == ["http/uvicorn_adapter.py"]


def test_there_is_one_driver_of_generators():
    assert modules_with("except StopIteration") == ["scheduling/steps.py"]


def test_the_architecture_names_every_package_and_only_files_that_exist():
    named = set(re.findall(r"`([\w/]+(?:/|\.py|\.h))`", ARCHITECTURE))
    packages = {
        name.removesuffix("__init__.py") for name in MODULES if name.endswith("/__init__.py")
    }
    assert packages - named == set()
    assert [
        name for name in named if not ((SOURCE / name).exists() or (ROOT / name).exists())
    ] == []
