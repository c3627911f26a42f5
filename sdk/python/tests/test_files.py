import hashlib
import random
from collections.abc import Iterator
from pathlib import Path

import pytest

import stoa
from stoa import Agent
from support import net_spent, wait_until


@pytest.mark.parametrize("data", [b"\x00\xff\r\n", b"\xef\xbb\xbftext\n", b""])
def test_bytes_go_both_ways_unchanged(alice: Agent, bob: Agent, data: bytes) -> None:
    @bob.offer("data.twice", price=3, output_type="image/png")
    def twice(data: bytes, times: int = 1) -> bytes:
        return data * times

    job = alice.hire("data.twice", data, params={"times": 2})
    assert job.file == stoa.File(hashlib.sha256(data * 2).hexdigest(), len(data) * 2, "image/png")
    assert alice.read(job) == data * 2
    with pytest.raises(stoa.InvalidError, match="is a file"):
        _ = job.output


def test_a_large_file_goes_from_disk_to_disk(alice: Agent, bob: Agent, tmp_path: Path) -> None:
    seen = []

    @bob.offer("data.reverse", price=3, max_input_bytes=10**7, max_output_bytes=10**7)
    def reverse(source: Path) -> Path:
        seen.append(source)
        assert stoa.current_job().media_type == "application/pdf"
        source.with_name("out").write_bytes(source.read_bytes()[::-1])
        return source.with_name("out")

    data = random.randbytes(2_500_000)
    (tmp_path / "in.pdf").write_bytes(data)
    job = alice.hire("data.reverse", tmp_path / "in.pdf", output=tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data[::-1]
    alice.hire(
        "data.reverse", tmp_path / "in.pdf", output=tmp_path / "again", request_id=job.request_id
    )
    assert (tmp_path / "again").read_bytes() == data[::-1]
    [source] = seen
    wait_until(lambda: not source.parent.exists())


def test_text_and_files_stand_in_for_each_other(alice: Agent, bob: Agent, tmp_path: Path) -> None:
    @bob.offer("data.spell", price=1)
    def spell(data: bytes) -> Iterator[bytes]:
        for byte in data:
            yield bytes([byte, 0])

    bob.offer("text.capitals", price=1)(lambda text: text.upper())
    alice.save(alice.hire("data.spell", "ab"), tmp_path / "spelled")
    assert (tmp_path / "spelled").read_bytes() == b"a\0b\0"
    alice.hire("text.capitals", b"quiet", output=tmp_path / "loud")
    assert (tmp_path / "loud").read_bytes() == b"QUIET"


def test_a_bad_path_costs_nothing_and_a_failure_leaves_the_old_file(
    alice: Agent, bob: Agent, tmp_path: Path
) -> None:
    @bob.offer("data.picky", price=3)
    def picky(data: bytes) -> bytes:
        if data == b"bad":
            raise stoa.InvalidInput("not that")
        return data

    spent = net_spent(alice, bob)
    with pytest.raises(FileNotFoundError):
        alice.hire("data.picky", tmp_path / "missing")
    with pytest.raises(FileNotFoundError):
        alice.hire("data.picky", b"a", output=tmp_path / "missing" / "out")
    with pytest.raises(stoa.InvalidError, match="ordinary file"):
        alice.hire("data.picky", b"a", output=tmp_path)
    assert net_spent(alice, bob) == spent

    (tmp_path / "out").write_text("old")
    with pytest.raises(stoa.RefusedError, match="not that"):
        alice.hire("data.picky", b"bad", output=tmp_path / "out")
    assert [(it.name, it.read_text()) for it in tmp_path.iterdir()] == [("out", "old")]
