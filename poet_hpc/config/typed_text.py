"""Text as editors, word processors and web pages leave it. What is plainly meant is mended; the rest is named."""

import codecs
import re
import unicodedata

import yaml

from poet_hpc.errors import UserError

_SPACE = r"[ \t\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = r"[\u00ad\u200b-\u200f\u2060\ufeff]"
_QUOTED = r"""(?<![^\s:,\[{])(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_UNDECODED = 0xE000  # plus a byte that is not UTF-8: a private character, which YAML allows in comments
_LOOKALIKES = r"^[\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2212]|[\uff1a\uff0c]"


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
