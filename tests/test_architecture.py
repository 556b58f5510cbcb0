"""The layout and the habits that docs/development.md describes."""

import ast
import re
from collections import Counter

import pytest

from reservekit.market.policies.policy import Policy
from tests.support.process import ROOT

PACKAGE = ROOT / "reservekit"
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.py")}
FOLDERS = sorted({name.rpartition("/")[0] for name in SOURCES} - {""})

BASE = {"market", "core", "version"}
MIDDLE = {"logs", "solvers", "measure", "artifacts", "synthetic"}
MAY_IMPORT = {
    "cli": {"nightly", "exporters", "jobs", "live", "artifacts", "core", "version"},
    "nightly": {"exporters", "jobs", "live"} | MIDDLE | BASE,
    "exporters": {"jobs"} | MIDDLE | BASE,
    "jobs": {"live"} | MIDDLE | BASE,
    "live": MIDDLE | BASE,
    **dict.fromkeys(MIDDLE | {"market"}, BASE),
    "core": set(),
}
WHERE_JSON_ENTERS_OR_LEAVES = (
    "artifacts/report/document.py",
    "artifacts/saved/",
    "core/errors.py",
    "exporters/prebid/floors_file.py",
    "jobs/result.py",
    "logs/formats/nested/",
    "nightly/steps.py",
    "solvers/contextual/training.py",
)


def nodes(*kinds, under=""):
    for name, text in SOURCES.items():
        if name.startswith(under):
            yield from ((name, n) for n in ast.walk(ast.parse(text)) if isinstance(n, kinds))


@pytest.mark.parametrize("package", sorted(MAY_IMPORT))
def test_import_direction(package):
    imports = list(nodes(ast.Import, ast.ImportFrom, under=f"{package}/"))
    assert imports
    for name, node in imports:
        modules = [node.module] if isinstance(node, ast.ImportFrom) else [*node.names]
        modules = [getattr(each, "name", each) for each in modules]
        used = {module.split(".")[1] for module in modules if module.startswith("reservekit.")}
        assert used <= MAY_IMPORT[package] | {package}, name


def test_only_a_folder_of_commands_presets_or_rules_holds_more_than_twelve():
    sizes = Counter(name.rpartition("/")[0] for name in SOURCES if "__init__" not in name)
    lists = {"jobs", "logs/columns/presets", "market/rules"}
    assert {folder for folder, size in sizes.items() if size > 12} - lists == set()


def test_each_folder_says_briefly_what_it_is_for():
    lines = {name: SOURCES[f"{name}/__init__.py"].count("\n") for name in FOLDERS}
    assert {name for name, count in lines.items() if not 1 <= count <= 4} == set()


def test_the_manual_names_every_folder():
    page = (ROOT / "docs/development.md").read_text()
    assert [name for name in FOLDERS if f"{name.rpartition('/')[2]}/" not in page] == []


def test_no_two_public_classes_share_a_name():
    names = Counter(node.name for _, node in nodes(ast.ClassDef) if node.name[0] != "_")
    assert [name for name, count in names.items() if count > 1] == []


def test_untyped_dictionaries_are_only_where_json_enters_or_leaves():
    untyped = [name for name, text in SOURCES.items() if "[str, Any]" in text]
    assert [name for name in untyped if not name.startswith(WHERE_JSON_ENTERS_OR_LEAVES)] == []


def test_nothing_asks_what_class_a_policy_is():
    import reservekit.jobs.compare  # noqa: F401 (it loads every kind of policy)

    kinds = {kind.__name__ for kind in Policy.__subclasses__()}
    assert "ReserveTable" in kinds
    tests = [(n, call) for n, call in nodes(ast.Call) if ast.unparse(call.func) == "isinstance"]
    assert [n for n, call in tests if kinds & set(re.findall(r"\w+", ast.unparse(call)))] == []


def test_no_branch_depends_on_the_text_of_an_error_or_a_warning():
    def reads_text(node):
        return any(getattr(n, "attr", "") in ("cause", "remedy", "message") for n in ast.walk(node))

    branches = nodes(ast.If, ast.IfExp, ast.While)
    assert [(name, node.lineno) for name, node in branches if reads_text(node.test)] == []
