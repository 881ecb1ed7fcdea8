"""Lists what the `.proto` files define, in the form of protobuf.txt."""

import re
from pathlib import Path

from .facts import Facts

BLOCK_KEYWORDS = ("message", "enum", "service", "oneof")


def describe_protobuf(folder: Path) -> Facts:
    facts: Facts = {}
    for file in sorted(folder.rglob("*.proto")):
        facts |= describe_file(file.read_text())
    return facts


def describe_file(source: str) -> Facts:
    source = re.sub(r"//[^\n]*|/\*.*?\*/", "", source, flags=re.DOTALL)
    package = re.search(r"\bpackage\s+([\w.]+)\s*;", source)[1]
    facts: Facts = {}
    # For each open block: the heading that its statements go under, and a prefix for them.
    open_blocks: list[tuple[str, str]] = []
    for text, terminator in re.findall(r"([^;{}]*)([;{}])", source):
        statement = " ".join(text.replace("[deprecated = true]", "").split())
        keyword, _, name = statement.partition(" ")
        if terminator == "}":
            open_blocks.pop()
        elif terminator == "{" and keyword == "oneof":
            heading, _ = open_blocks[-1]
            open_blocks.append((heading, f"oneof {name}: "))
        elif terminator == "{" and keyword in BLOCK_KEYWORDS:
            scope = open_blocks[-1][0].split()[1] if open_blocks else package
            heading = f"{keyword} {scope}.{name}"
            facts[heading] = []
            open_blocks.append((heading, ""))
        elif open_blocks:
            heading, prefix = open_blocks[-1]
            facts[heading].append(prefix + statement)
            # A method may be followed by a block of options.
            if terminator == "{":
                open_blocks.append((heading, "option: "))
    return facts
