"""YAML as editors, word processors and web pages leave it, and KEY=VALUE overrides.

What is plainly meant is mended; the rest is named.
"""

import ast
import codecs
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from poet_hpc.errors import UserError

_SPACE = r"[ \t\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = r"[\u00ad\u200b-\u200f\u2060\ufeff]"
_QUOTED = r"""(?<![^\s:,\[{])(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_UNDECODED = 0xE000  # plus a byte that is not UTF-8: a private character, which YAML allows in comments
_LOOKALIKES = r"^[\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2212]|[\uff1a\uff0c]"

MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 50_000


def decoded(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32. Any other byte is kept as a private character, and matters only outside comments."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    text = content.decode("utf-8-sig", "surrogateescape")
    return re.sub(r"[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00 + _UNDECODED), text)


def _with_plain_spaces(match: re.Match[str]) -> str:
    """Quoted text stays. So does a space within a word or a path, which may be part of a name."""
    if match["quoted"] is not None:
        return match[0]
    before, after = match.string[max(match.start() - 1, 0) : match.start()], match.string[match.end() : match.end() + 1]
    is_indent = before in ("", "\n")
    if is_indent and "\t" in match[0] and after not in ("", "\n", "#"):
        return match[0]
    return " " * len(match[0]) if is_indent or before in ":,-[{" or after in "\n#:,]}" else match[0]


def mended(text: str) -> str:
    """With plain spaces between the parts of a line, and for tabs if all its indents are tabs."""
    text = re.sub(r"\r\n?", "\n", re.sub(_INVISIBLE, "", text)).removesuffix("\x1a")
    if not re.search(rf"(?m)^\t*(?!\t){_SPACE}+[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text)
    return re.sub(rf"(?P<quoted>{_QUOTED})|{_SPACE}+", _with_plain_spaces, text)


def named(character: str) -> str:
    if character == "\t":
        return "a tab"
    return f"the character U+{ord(character):04X} ({unicodedata.name(character, 'a control character').lower()})"


def refuse_odd_characters(text: str, source: str) -> None:
    """Raise for a key or a value with a character that would not be read as it looks."""
    for token in yaml.scan(text):
        if not isinstance(token, yaml.ScalarToken):
            continue
        odd = re.search(r"[\ue080-\ue0ff\ufffd]", token.value)
        odd = odd or (re.search(rf"(?! ){_SPACE}|{_LOOKALIKES}", token.value) if token.plain else None)
        if odd is None:
            continue
        line = text.count("\n", 0, text.find(odd[0], token.start_mark.index)) + 1
        if 0x80 <= (byte := ord(odd[0]) - _UNDECODED) <= 0xFF:
            guess = bytes([byte]).decode("cp1252", "replace")
            raise UserError(
                f"{source}, line {line}: this is not UTF-8 or UTF-16 text. The byte 0x{byte:02X} would be '{guess}' in "
                "Windows-1252, and another letter in other code pages. Save the file as UTF-8."
            )
        raise UserError(
            f"{source}, line {line}: {named(odd[0])} is in '{token.value[:60]}'. Type a plain one in its place, or if "
            "it belongs to a name, put that name in plain quotes."
        )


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
        line = f", line {mark.line + 1}" if mark else ""
        is_at_tab = mark and text.startswith("\t", mark.index)
        problem = "it is indented with a tab, and other lines with spaces" if is_at_tab else error.problem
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
