import ast
import importlib
import inspect

from tests.support import ROOT

PACKAGE = ROOT / "poet_hpc"
OFFERING = [path.parent.name for path in PACKAGE.glob("*/__init__.pyi")]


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
        assert package.__all__
        assert not any(inspect.ismodule(getattr(package, name)) for name in package.__all__)
