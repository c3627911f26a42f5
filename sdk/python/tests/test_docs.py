"""Runs the programs in the manual and the README. A `print` is followed by `# what it prints`."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from support import Programs, read_line

PACKAGE = Path(__file__).parents[1]
ROOT = PACKAGE.parents[1]


def blocks_of(page: str) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


MANUAL = blocks_of("docs/python.md")
[SELLER] = [block for block in MANUAL if block.startswith("# seller.py")]
[BUYER] = [block for block in MANUAL if block.startswith("# buyer.py")]
PROGRAMS = {
    f"{page}:{number}": block
    for page in ("docs/python.md", "README.md")
    for number, block in enumerate(blocks_of(page), 1)
    if block not in (SELLER, BUYER)
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_prints_what_its_comments_say(name: str, programs: Programs) -> None:
    program = programs.python(PROGRAMS[name])
    output, _ = program.communicate()
    assert program.returncode == 0
    expected = re.findall(r"print\(.*\) +# (.*)", PROGRAMS[name])
    # The README's first program has no such comment.
    assert output.splitlines() == (expected or ["HELLO 25"])


def test_the_readme_has_a_program() -> None:
    assert blocks_of("README.md")


def test_the_two_machines_trade_on_one(programs: Programs) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    on_loopback, changes = re.subn(r"[0-9.]+:7700", address, SELLER)
    assert changes == 2
    invite = read_line(programs.python(on_loopback))
    assert programs.python(BUYER, invite).communicate()[0] == "HELLO\n"
    assert programs.python(BUYER).communicate()[0] == "HELLO\n"


def test_the_wire_types_are_those_of_the_openapi_file() -> None:
    tools = Path(sys.executable).parent
    check = subprocess.run([tools / "datamodel-codegen", "--check"], cwd=PACKAGE)
    assert check.returncode == 0, "run `datamodel-codegen` in sdk/python"
