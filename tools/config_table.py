"""Print the tables of keys that end docs/configuration.md."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.run import Config
from poet_hpc.config.section import Settings

DATA = "What to learn from"
READING = "How to read the files"
TRAINING = "The model and its training"
LOGGING = "Where to log"


def keys(section: type[Settings], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            yield from keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def heading_of(key: str) -> str:
    section, _, name = key.partition(".")
    if section == "data":
        return READING if name in ReadOptions.model_fields else DATA
    return LOGGING if section == "wandb" else TRAINING


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def row(key: str, field: FieldInfo) -> str:
    meaning = str(field.description)
    allowed = choices(field.annotation)
    if not all(choice in meaning for choice in allowed):
        meaning += f" One of {', '.join(allowed)}."
    if field.is_required():
        meaning += " Required."
    elif field.default not in (None, [], {}):
        written = json.dumps(field.default, default=str).strip('"')
        meaning += f" Default: `{written}`."
    return f"| `{key}` | {meaning} |"


def table() -> str:
    lines = []
    for heading in (DATA, READING, TRAINING, LOGGING):
        rows = [row(key, field) for key, field in keys(Config) if heading_of(key) == heading]
        lines += [f"## {heading}", "", "| key | meaning |", "| --- | --- |", *rows, ""]
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(), end="")
