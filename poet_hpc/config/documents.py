"""YAML as people save it, and KEY=VALUE overrides."""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from poet_hpc.config.typed_text import decoded, mended, named, refuse_odd_characters
from poet_hpc.errors import UserError

MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 50_000


class _Loader(yaml.SafeLoader):
    """Refuses duplicate keys, and reads numbers as YAML 1.2 does: 1e-3 is a float, 010 is ten, 6:00 is text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if isinstance(key, yaml.ScalarNode):
                if key.value in lines:
                    raise UserError(f"the key '{key.value}' is given twice (lines {lines[key.value]} and {line}).")
                lines[key.value] = line
        return super().construct_mapping(node, deep)


_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d{1,30}$"), list("-+0123456789"))
_Loader.add_implicit_resolver(_FLOAT, re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789"))
_Loader.add_constructor(_INT, lambda _, node: int(node.value))


def _check_size(text: str) -> None:
    """Count values, aliases expanded, before anything is built."""
    values = 0
    anchored: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            anchored[event.anchor] = MAX_VALUES  # until it is closed, an alias to it is endless
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchored[anchor] = values - before
        values += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_DEPTH:
            raise UserError(f"it is nested deeper than the limit of {MAX_DEPTH} levels.")
        if values > MAX_VALUES:
            raise UserError(f"it holds more than the limit of {MAX_VALUES:,} values. Use patterns for long file lists.")


def _parse(text: str, source: str) -> Any:
    text = mended(text)
    try:
        with suppress(yaml.YAMLError):  # parsing says more about these
            _check_size(text)
    except UserError as error:
        raise UserError(f"{source}: {error}") from None
    with suppress(yaml.YAMLError):
        refuse_odd_characters(text, source)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line, found = (f", line {mark.line + 1}", text[mark.index : mark.index + 1]) if mark else ("", "")
        problem = "it is indented with a tab, and other lines with spaces" if found == "\t" else error.problem
        raise UserError(
            f"{source}{line}: not valid YAML ({problem}). Indent with spaces, and quote text with * or : in it."
        ) from None
    except yaml.reader.ReaderError as error:
        line = f", line {text.count(chr(10), 0, error.position) + 1}"
        raise UserError(f"{source}{line}: {named(text[error.position])} cannot be in a config. Remove it.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{source}: {error}") from None


def read_document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as handle:
            content = handle.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read the config {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise UserError(f"{path} is larger than the limit of 1 MiB for a config. Is it the right file?")
    document = _parse(decoded(content), str(path))
    if not isinstance(document, dict):
        raise UserError(f"{path} holds no keys. A config starts with `data:`; `poet-hpc inspect` can write one.")
    return document


def with_overrides(document: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """A copy of the document with each dotted KEY=VALUE set. Values are YAML."""
    document = dict(document)
    for override in overrides:
        key, equals, written = override.partition("=")
        if not equals or not key:
            raise UserError(f"'{override}' is not KEY=VALUE. Write, for example, train.epochs=10.")
        *parents, name = key.strip().split(".")
        section = document
        for parent in parents:
            if not isinstance(inner := section.get(parent) or {}, dict):
                raise UserError(f"'{override}': '{parent}' is a value, and has no keys under it.")
            section[parent] = dict(inner)
            section = section[parent]
        # Only what looks like YAML is parsed, so that a path may hold '#', '*' or ': ' unquoted.
        is_yaml = written.lstrip().startswith(("[", "{", '"', "'")) or re.fullmatch(r"[\w.+-]*", written.strip())
        section[name] = _parse(written, f"'{override}'") if is_yaml else written
    return document


def overrides_of_agent(argument: str) -> list[str]:
    """The overrides that --KEY=VALUE stands for. A W&B sweep's agent writes its values as Python prints them.

    It gives nested parameters as a whole section, as in --train={'seed': 1}, and the section's other keys stay.
    """
    key, _, written = argument.removeprefix("--").partition("=")
    if written == "None":
        return [f"{key}=null"]
    if "." not in key and written.startswith("{'"):
        with suppress(ValueError, SyntaxError, AttributeError):
            section = ast.literal_eval(written)
            return [f"{key}.{name}={'null' if value is None else value}" for name, value in section.items()]
    return [f"{key}={written}"]
