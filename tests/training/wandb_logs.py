"""Offline W&B logs, as W&B's own reader gives them."""

import functools
import json
import subprocess


def segments(folder):
    """The logs of a run directory in order, or the one log that is given."""
    return [folder] if folder.is_file() else sorted(folder.glob("wandb/offline-run-*/*.wandb"))


@functools.cache
def _read(path, _size):
    printed = subprocess.check_output(["wandb", "leet", "inspect", "--json", path])
    return [json.loads(line) for line in printed.splitlines()]


def records(folder, kind):
    return [
        record[kind]
        for path in segments(folder)
        for record in _read(path.resolve(), path.stat().st_size)
        if kind in record
    ]


def rows(folder, having=None):
    items = (record["item"] for record in records(folder, "history"))
    return [row for row in items if having is None or having in row]


def assert_every_panel_has_data(definition, *folders):
    """`definition` is what `poet-hpc dashboard --out` wrote. Each line needs its axis in the same row."""
    logged = [
        {name.partition(".")[0] for name in row if row[name] is not None} for folder in folders for row in rows(folder)
    ]
    sections = json.loads(definition.read_text())["section"]["panelBankConfig"]["sections"]
    panels = [panel["config"] for section in sections for panel in section["panels"]]
    assert len(panels) >= 10
    for panel in panels:
        names = panel.get("metrics") or panel.get("mediaKeys") or ["test/scores"] * ("test/scores" in json.dumps(panel))
        assert names, panel
        for name in names:
            assert any({name, panel.get("xAxis", name)} <= row for row in logged), name
