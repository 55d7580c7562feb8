import re

from typer.main import get_command

import poet_hpc
from poet_hpc.cli import app
from poet_hpc.config.run import load_config
from poet_hpc.fields.quantities import TABLE
from tests.support import ROOT
from tools.config_table import table

MANUAL = (ROOT / "docs" / "configuration.md").read_text()
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def test_the_manual_lists_every_key_as_it_is():
    assert MANUAL.endswith(table()), "replace the table with what tools/config_table.py prints"
    assert "| None" not in table()


def test_the_manuals_example_and_the_shipped_configs_load(tmp_path):
    (tmp_path / "example.yaml").write_text(re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert {load_config(path).data.target for path in [tmp_path / "example.yaml", *ROOT.glob("configs/*")]} == {"t2m"}


def test_the_public_names_exist_and_are_documented():
    page = (ROOT / "docs" / "reference.md").read_text()
    for name in poet_hpc.__all__:
        assert getattr(poet_hpc, name)
        assert f"`{name}" in page


def test_every_command_is_named():
    text = "".join(page.read_text() for page in PAGES)
    for name, command in get_command(app).commands.items():
        assert command.hidden or f"poet-hpc {name}" in text or f"`{name}`" in text, name


def test_every_quantity_that_can_be_corrected_is_named():
    page = (ROOT / "docs" / "your-data.md").read_text()
    assert {row.name for row in TABLE if not re.search(rf"`{row.name}1?`", page)} == {"lsm", "orog"}


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken
