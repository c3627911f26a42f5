"""Starting and attaching, and what is left when a program or an agent dies."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import stoa
from stoa import Agent
from stoa._binary import find_binary
from stoa._home import running_agent
from support import PATIENCE_SECONDS, Programs, home_of, net_spent, read_line, wait_until

WORKER = """
    import sys, time
    from stoa import Agent

    with Agent(sys.argv[1]) as agent:
        @agent.offer(sys.argv[2], price=25, time_limit="1h")
        def work(text: str) -> str:
            if text == "hang":
                print("working")
                time.sleep(3600)
            return text.upper()

        print("ready")
        agent.serve_forever()
"""


def test_a_home_is_made_attached_to_and_started_again(tmp_path: Path) -> None:
    home = tmp_path / "carol"
    config = {"listen": "127.0.0.1:0", "asset": {"code": "EUR", "scale": 2}}
    with Agent(home, config=config) as first:
        status = first.status()
        with Agent(home) as attached:
            assert attached.status() == status
        assert (first.status().name, first.asset.units("1.50 eur")) == ("carol", 150)
    assert running_agent(home) is None
    with pytest.raises(stoa.StoppedError):
        first.status()
    with Agent(home, config=config) as again:
        assert again.status() == status


def test_agents_follow_by_url_and_a_temporary_one_leaves_nothing(bob: Agent) -> None:
    with Agent.temporary("dave") as dave:
        home = home_of(dave)
        peer = dave.follow(bob.status().url, name="robert", credit="$0.02")
        assert (peer.name, peer.credit_limit, peer.linked) == ("robert", 20_000, True)
    assert not home.exists()


def test_a_start_that_fails_names_its_cause(bob: Agent) -> None:
    with pytest.raises(stoa.ConfigError, match="spend_per_week"):
        Agent.temporary("erin", config={"limits.spend_per_week": 1})
    taken = bob.status().url.removeprefix("ws://").rstrip("/")
    with pytest.raises(stoa.StoaError, match="in use"):
        Agent.temporary("erin", config={"listen": taken})


def test_the_binary_is_looked_for_in_order(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    for folder in "given", "named", "venv/bin", "path":
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "stoa").touch(0o755)
    record = tmp_path / "venv/lib/stoa_agent-1.dist-info/RECORD"
    record.parent.mkdir(parents=True)
    record.write_text("../bin/stoa,,\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path / "venv/lib"), *sys.path])
    monkeypatch.setenv("STOA", str(tmp_path / "named/stoa"))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))

    assert find_binary(tmp_path / "given/stoa") == str(tmp_path / "given/stoa")
    with pytest.raises(stoa.ConfigError, match="binary= names"):
        find_binary(tmp_path / "missing")
    assert find_binary(None) == str(tmp_path / "named/stoa")
    monkeypatch.delenv("STOA")
    assert find_binary(None) == str(tmp_path / "venv/bin/stoa")
    (tmp_path / "venv/bin/stoa").unlink()
    assert find_binary(None) == str(tmp_path / "path/stoa")
    (tmp_path / "path/stoa").unlink()
    with pytest.raises(stoa.ConfigError, match="not on PATH"):
        find_binary(None)


def test_a_killed_program_leaves_no_agent(programs: Programs, tmp_path: Path) -> None:
    home = tmp_path / "frank"
    program = programs.python(WORKER, home, "text.orphan")
    assert read_line(program) == "ready"
    assert running_agent(home) is not None
    program.kill()
    wait_until(lambda: running_agent(home) is None)


def test_a_program_that_never_closes_leaves_nothing(programs: Programs) -> None:
    program = programs.python("import stoa; print(stoa.Agent.temporary('gail').home)")
    home = Path(read_line(program))
    assert program.wait() == 0
    assert home.name.startswith("stoa-")
    assert not home.exists()


def test_a_killed_worker_costs_nothing_and_is_down_until_it_returns(
    alice: Agent, bob: Agent, programs: Programs
) -> None:
    def is_down() -> list[bool]:
        return [listing.down for listing in alice.find(capability="text.mortal")]

    worker = programs.python(WORKER, home_of(bob), "text.mortal")
    assert read_line(worker) == "ready"
    spent = net_spent(alice, bob)
    with ThreadPoolExecutor(1) as thread:
        hiring = thread.submit(alice.hire, "text.mortal", "hang")
        assert read_line(worker) == "working"
        worker.kill()
        assert isinstance(hiring.exception(), stoa.RefusedError)
    assert net_spent(alice, bob) == spent
    wait_until(lambda: is_down() == [True])

    programs.python(WORKER, home_of(bob), "text.mortal")
    wait_until(lambda: is_down() == [False])
    assert alice.hire("text.mortal", "back").output == "BACK"


def test_ctrl_c_ends_a_seller_in_the_middle_of_a_job(
    alice: Agent, bob: Agent, programs: Programs
) -> None:
    worker = programs.python(WORKER, home_of(bob), "text.interrupted")
    assert read_line(worker) == "ready"
    with ThreadPoolExecutor(1) as thread:
        hiring = thread.submit(alice.hire, "text.interrupted", "hang")
        assert read_line(worker) == "working"
        os.killpg(worker.pid, signal.SIGINT)
        assert worker.wait() == -signal.SIGINT
        assert isinstance(hiring.exception(), stoa.RefusedError)


def test_a_program_that_catches_ctrl_c_keeps_its_agent(programs: Programs) -> None:
    program = programs.python("""
        from stoa import Agent

        with Agent.temporary("hal") as hal:
            try:
                print("waiting")
                next(hal.subscribe({"kinds": [1]}))
            except KeyboardInterrupt:
                print(hal.status().name)
    """)
    assert read_line(program) == "waiting"
    os.killpg(program.pid, signal.SIGINT)
    assert (read_line(program), program.wait()) == ("hal", 0)


def test_a_worker_returns_after_its_agent_is_killed(programs: Programs, tmp_path: Path) -> None:
    home = tmp_path / "ivy"
    Agent(home).close()
    process = programs.agent(home)
    with Agent(home) as ivy, Agent.temporary("jon") as jon:
        ivy.offer("text.lasting", price=1)(lambda text: text.upper())
        jon.join(ivy.invite())
        assert jon.hire("text.lasting", "a").output == "A"
        process.kill()
        process.wait()
        with pytest.raises(stoa.StoppedError):
            ivy.status()

        def is_sold_again() -> bool:
            try:
                return jon.hire("text.lasting", "b").output == "B"
            except stoa.StoaError:
                return False

        programs.agent(home)
        wait_until(is_sold_again)
        assert ivy.status().name == "ivy"


def test_an_unknown_outcome_is_picked_up_by_its_request_id(
    bob: Agent, programs: Programs, tmp_path: Path
) -> None:
    runs = []
    may_finish = threading.Event()

    @bob.offer("text.slow", price=25)
    def slow(text: str) -> str:
        runs.append(text)
        may_finish.wait(PATIENCE_SECONDS)
        return text.upper()

    home = tmp_path / "kim"
    Agent(home).close()
    process = programs.agent(home)
    with Agent(home) as kim, ThreadPoolExecutor(1) as thread:
        kim.join(bob.invite())
        hiring = thread.submit(kim.hire, "text.slow", "a")
        wait_until(lambda: runs)
        process.kill()
        error = hiring.exception()
        assert isinstance(error, stoa.OutcomeUnknownError)
        may_finish.set()
        process.wait()
        # This one never left, so its outcome is known.
        with pytest.raises(stoa.StoppedError):
            kim.hire("text.slow", "b")

        programs.agent(home)
        job = kim.hire("text.slow", "a", request_id=error.request_id)
        assert (job.output, job.paid) == ("A", 25)
        assert kim.balances().spent == 25
