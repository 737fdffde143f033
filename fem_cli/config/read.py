"""Bytes to plain data: encodings, YAML, and the limits that keep a hostile file cheap.

The data is built from parser events, because PyYAML's constructors read 1e-8 as text and 10:50 as
650, pass repeated keys, and lose line numbers.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from fem_cli.errors import InputError, Key, decimal_comma, shorten

MAX_BYTES = 5_000_000
MAX_NESTING = 50
MAX_NODES = 1_000_000
_DEEPEST_SHOWN = 6  # parts of a key in a message
TOO_DEEP = f"the config is nested over the limit of {MAX_NESTING} deep; flatten it"
_TOO_MANY = (
    f"the config expands past the limit of {MAX_NODES:,} nodes; use fewer aliases, or shorter lists"
)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TEXT_KEYS = {"name", "edges", "file"}
_PLAIN_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "map", "seq")),
}
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass
class Item:
    """A value with its line. `content` is a scalar, a list of Items, or a dict of Items."""

    content: Any
    line: int
    nodes: int = 1
    depth: int = 0
    source: str = field(default="", repr=False)


def read_text(path: Path) -> str:
    try:
        if path.is_dir():
            raise InputError("this is a folder; name a .yaml file in it", where=str(path))
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        message = (
            f"cannot read the file: {error.strerror}; check the path, or start one with `fem init`"
        )
        raise InputError(message, where=str(path)) from error
    if len(raw) > MAX_BYTES:
        raise InputError(
            "the file is over the limit of 5 MB; put a large mesh in a .msh file", (), str(path)
        )
    return decode(raw)


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            text = raw.decode(encoding, errors="replace")
        else:
            text = "".join(map(_decode_line, raw.splitlines(keepends=True)))
    # Web pages indent with no-break spaces, and DOS editors end a file with Ctrl-Z.
    return text.replace("\xa0", " ").replace("\u200b", "").rstrip("\x1a")


def _decode_line(line: bytes) -> str:
    """One line that was pasted in from Windows must not garble the UTF-8 of the others."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def read_yaml(text: str, label: str) -> Item | None:
    """The one document in `text`, or None if there is none."""
    # Building a million nodes takes seconds, so refuse plainly more than that at a glance.
    if (
        len(text) > MAX_NODES
        and len(re.findall(r"[,:]|- ", re.sub("(?m)(^| )#.*", "", text))) > MAX_NODES
    ):
        raise InputError(_TOO_MANY, where=label)
    try:
        return _Builder(
            yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)), label
        ).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, label) from error
    except (yaml.YAMLError, UnicodeError) as error:
        odd = re.search(
            "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]", text
        )
        line = text.count("\n", 0, odd.start() if odd else 0) + 1
        message = "a control character is not allowed here; save the file as plain UTF-8 text"
        raise InputError(message, where=f"{label}:{line}") from error


def _syntax_error(error: yaml.MarkedYAMLError, text: str, label: str) -> InputError:
    lines = re.split("\r\n|[\r\n\x85\u2028\u2029]", text)
    line = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    message = (
        f"not valid YAML: {error.problem}; "
        "check the indentation, and quote text that has : or brackets"
    )
    if "nesting" in (error.problem or ""):
        message = TOO_DEEP
    elif lines[line].startswith("```"):
        message = "this line is a Markdown fence; remove it, and the one at the end"
    elif re.match(" *\t", lines[line]):
        message = "the line is indented with a tab; YAML needs spaces"
    elif error.context_mark and "flow" in (error.context or ""):
        line = error.context_mark.line
        message = (
            f"not valid YAML: {error.problem}; close the bracket, or quote the formula inside it"
        )
    elif error.context_mark and "simple key" in (error.context or ""):
        line = error.context_mark.line
        message = 'not valid YAML: write "key: value", with a space after the colon'
    return InputError(message, where=f"{label}:{line + 1}")


def _scalar(event: Any, key: Key) -> Any:
    text: str = event.value
    if event.style or (event.tag or "").endswith(":str"):
        return text
    if text and any(str(part).lower().split(".")[-1] in _TEXT_KEYS for part in key[-2:]):
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch("[-+]?[0-9]{1,18}", text):  # longer ones pass 64 bits, and read as floats
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


class _Builder:
    def __init__(self, events: Iterator[Any], label: str) -> None:
        self.events = events
        self.label = label
        self.anchors: dict[str, Item] = {}
        self.nodes = 0

    def error(self, message: str, key: Key, line: int) -> InputError:
        return InputError(message, key[:_DEEPEST_SHOWN], f"{self.label}:{line}")

    def document(self) -> Item | None:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                item = self.item(event, ())
                if found is not None and item.content is not None:
                    raise self.error(
                        "a second YAML document starts here; keep one per file", (), item.line
                    )
                found = found if item.content is None else item
        return found

    def item(self, event: Any, key: Key) -> Item:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    f"*{event.anchor} has no &{event.anchor} that ends before it", key, line
                )
            item = self.anchors[event.anchor]
            self.count(item.nodes, len(key) + item.depth, key, line)
            return item
        if event.tag not in _PLAIN_TAGS:
            raise self.error(
                f"the tag {shorten(event.tag)} is not allowed; a config is plain data", key, line
            )
        before = self.nodes
        self.count(1, len(key), key, line)
        if isinstance(event, yaml.ScalarEvent):
            item = Item(_scalar(event, key), line, source=event.value)
        else:
            is_list = isinstance(event, yaml.SequenceStartEvent)
            content = (
                self.sequence(key, event.flow_style)
                if is_list
                else self.mapping(key, event.flow_style)
            )
            children = content if isinstance(content, list) else content.values()
            depth = 1 + max((child.depth for child in children), default=0)
            item = Item(content, line, self.nodes - before, depth)
        if event.anchor:
            self.anchors[event.anchor] = item
        return item

    def count(self, nodes: int, depth: int, key: Key, line: int) -> None:
        self.nodes += nodes
        if depth > MAX_NESTING:
            raise self.error(TOO_DEEP, key, line)
        if self.nodes > MAX_NODES:
            raise self.error(_TOO_MANY, key, line)

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def refuse_split(self, event: Any, key: Key) -> None:
        """Inside {...} and [...] a comma ends a value, even between a formula's brackets."""
        line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent) and not event.style:
            text = event.value
            if text.count("(") > text.count(")"):
                message = (
                    f'"{shorten(text)}" lacks a ")", or a comma split it; '
                    'quote the whole formula: "..."'
                )
                raise self.error(message, key, line)

    def sequence(self, key: Key, flow: bool) -> list[Item]:
        items: list[Item] = []
        for event in self.members():
            if flow:
                self.refuse_split(event, key)
            items.append(self.item(event, (*key, len(items))))
        return items

    def mapping(self, key: Key, flow: bool) -> dict[str, Item]:
        own: dict[str, Item] = {}
        merged: dict[str, Item] = {}
        for event in self.members():
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error("a key must be a plain name", key, line)
            name = event.value
            value = next(self.events)
            if flow:
                self.refuse_split(value, (*key, name))
            item = self.item(value, (*key, name))
            if flow and item.content is None and own and name[:1].isdigit():
                last = next(reversed(own))
                whole = own[last].source
                message = decimal_comma(whole, name)
                raise self.error(message, (*key, last), line)
            if name == "<<":
                for part in item.content if isinstance(item.content, list) else [item]:
                    if not isinstance(part.content, dict):
                        raise self.error("<< merges mappings only", key, line)
                    merged = {**part.content, **merged}
            elif name in own:
                message = f"the key is repeated (first on line {own[name].line}); keep one"
                raise self.error(message, (*key, name), line)
            else:
                own[name] = Item(item.content, line, item.nodes, item.depth, item.source)
        return {**merged, **own}
