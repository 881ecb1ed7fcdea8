"""The manual: its examples run, and its links resolve."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.archive import ROOT
from support.processes import BINARY, free_port, listens, until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?ms)^```(sh|python)\n(.*?)^```$")


@pytest.mark.parametrize("page", [it for it in PAGES if EXAMPLE.search(it.read_text())], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    Path("examples").symlink_to(ROOT / "examples")
    Path("ghlake").symlink_to(BINARY)
    port, started = free_port(), []
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    try:
        for language, code in EXAMPLE.findall(page.read_text()):
            program = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
            started.append(
                subprocess.Popen([*program, "-c", code.replace("7070", str(port))], env=env, process_group=0)
            )
            assert started[-1].wait() == 0, code
            until(lambda code=code: "--listen" not in code or listens(port))
    finally:
        for example in started:
            subprocess.run(
                ["bash", "-c", f"kill -{signal.SIGKILL:d} -- -{example.pid}"], capture_output=True, check=False
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, heading in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        target = page.parent / path
        assert target.exists(), path
        assert not heading or re.search(rf"(?mi)^#+ {heading.replace('-', ' ')}$", target.read_text()), heading
