import ast
import importlib

from poet_hpc.lazy import offered_names
from tests.support import ROOT

PACKAGE = ROOT / "poet_hpc"
OFFERING = [path.parent.name for path in PACKAGE.glob("*/__init__.py") if "on_first_use" in path.read_text()]


def test_folders_use_only_the_names_that_others_offer():
    for path in PACKAGE.rglob("*.py"):
        for line in ast.walk(ast.parse(path.read_text())):
            if isinstance(line, ast.ImportFrom) and line.module.startswith("poet_hpc."):
                _, folder, *inside = line.module.split(".")
                is_foreign = folder in OFFERING and folder != path.relative_to(PACKAGE).parts[0]
                assert not (is_foreign and inside), f"{path}: import from poet_hpc.{folder}, not {line.module}"


def test_every_offered_name_is_there_and_no_module_hides_it():
    for folder in OFFERING:
        package = importlib.import_module(f"poet_hpc.{folder}")
        for name, module in offered_names(package.__name__).items():
            assert getattr(package, name) is getattr(importlib.import_module(module), name)
