"""Reads the `.txt` files of this folder, and compares them with what ghlake offers today."""

from pathlib import Path

FOLDER = Path(__file__).parent

#: For each heading, the facts that are listed under it.
Facts = dict[str, list[str]]


def released(file_name: str) -> Facts:
    facts: Facts = {}
    for line in (FOLDER / file_name).read_text().splitlines():
        if not line or line.startswith("#"):
            continue
        if line.startswith(" "):
            facts[next(reversed(facts))].append(line.strip())
        else:
            facts[line] = []
    assert facts, f"{file_name} is empty"
    return facts


def assert_still_offered(file_name: str, current: Facts) -> None:
    """Fails if `current` lacks a heading or a fact of the file. It may have more of both."""
    gone = []
    for heading, facts in released(file_name).items():
        if heading not in current:
            gone.append(heading)
            continue
        gone.extend(f"{heading}: {fact}" for fact in facts if fact not in current[heading])
    assert not gone, f"These lines of {file_name} are released, but no longer hold:\n" + "\n".join(gone)
