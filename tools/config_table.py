"""Print the table of keys that ends docs/configuration.md."""

import json
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from poet_hpc.config.run import Config
from poet_hpc.config.section import Settings


def rows(section: type[Settings], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            yield from rows(field.annotation, f"{prefix}{name}.")
            continue
        written = json.dumps(field.default, default=str).strip('"')
        default = "required" if field.is_required() else "" if field.default is None else f"`{written}`"
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        yield f"| `{prefix}{name}` | {default} | {field.description}{listed} |"


def table() -> str:
    return "\n".join(["| key | default | meaning |", "| --- | --- | --- |", *rows(Config)]) + "\n"


if __name__ == "__main__":
    print(table(), end="")
