"""The modules and folders of logs/ are in layers, so no two of them can import each other."""

import ast

from tests.support.process import ROOT

LOGS = ROOT / "reservekit" / "logs"
LAYERS = [
    *("options", "spill", "parse", "stores", "formats", "columns", "file_choice"),
    *("look", "plan", "rows", "reduce", "identity", "engines"),
    *(
        "records",
        "reserve_tables",
        "facts",
        "meaning",
        "doubts",
        "next_steps",
        "reader",
        "loose_rows",
    ),
]
"""Each may import only those before it."""


def layer_of(path):
    return path.relative_to(LOGS).parts[0].removesuffix(".py")


def layers_imported(text):
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    return {name.split(".")[2] for name in names if name.startswith("reservekit.logs.")}


def test_every_module_and_folder_has_a_layer():
    assert {layer_of(path) for path in LOGS.rglob("*.py")} == {"__init__", *LAYERS}


def test_no_layer_imports_a_later_one():
    order = ["__init__", *LAYERS]
    upward = [
        f"{path.relative_to(LOGS)} imports {imported}"
        for path in sorted(LOGS.rglob("*.py"))
        for imported in layers_imported(path.read_text())
        if order.index(imported) > order.index(layer_of(path))
    ]
    assert upward == []


def test_every_way_to_write_an_import_is_seen():
    text = """
import reservekit.logs.look
from reservekit.logs import reader
if TYPE_CHECKING:
    from reservekit.logs.plan.plans import LogPlan
def later():
    from reservekit.logs.rows import check
"""
    assert layers_imported(text) == {"look", "reader", "plan", "rows"}
