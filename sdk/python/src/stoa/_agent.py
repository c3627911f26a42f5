"""The agent for code that is not async: an `AsyncAgent` on a thread of its own."""

import atexit
import functools
import inspect
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from typing_extensions import Self, Unpack

from ._async_agent import AsyncAgent
from ._connection import StrPath
from ._loop_thread import LoopThread
from ._money import Amount, Asset
from ._streams import AsyncStream
from ._sync_streams import Events, Output, Stream
from ._terms import OfferTerms
from ._tools import AsyncTool

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=Stream[Any])
F = TypeVar("F", bound=Callable[..., Any])


def _blocking(
    method: Callable[Concatenate[AsyncAgent, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Agent", P], T]:
    def call(self: "Agent", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._loop.run(method(self._agent, *args, **kwargs))

    return functools.update_wrapper(call, method)


def _streaming(
    method: Callable[Concatenate[AsyncAgent, P], AsyncStream[Any]], kind: type[S]
) -> Callable[Concatenate["Agent", P], S]:
    def call(self: "Agent", /, *args: P.args, **kwargs: P.kwargs) -> S:
        return kind(self._loop, method(self._agent, *args, **kwargs))

    return functools.update_wrapper(call, method)


class Agent:
    """An agent. Any thread may use it, also where an event loop is running, as in a notebook.

    It attaches to the agent that is running in `home`, or else starts it, and then stops it on
    closing. If the folder has no agent, one is made, called `name` or else after the folder.
    `config` has keys of stoa.toml, such as "limits.spend_per_day", which are saved there.
    """

    def __init__(
        self,
        home: StrPath,
        *,
        name: str | None = None,
        config: Mapping[str, object] | None = None,
        binary: StrPath | None = None,
    ) -> None:
        self._start(AsyncAgent(home, name=name, config=config, binary=binary))

    @classmethod
    def temporary(
        cls, name: str, *, config: Mapping[str, object] | None = None, binary: StrPath | None = None
    ) -> Self:
        """A new agent, whose key and books are deleted when it is closed."""
        return cls.__new__(cls)._start(AsyncAgent.temporary(name, config=config, binary=binary))

    @classmethod
    def connect(cls, url: str, token: str) -> Self:
        """A running agent, by the URL of its admin API and a token."""
        return cls.__new__(cls)._start(AsyncAgent.connect(url, token))

    def _start(self, agent: AsyncAgent) -> Self:
        self._agent = agent
        self._loop = LoopThread()
        atexit.register(self.close)
        try:
            self._loop.run(agent.__aenter__())
        except BaseException:
            self.close()
            raise
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops selling, and stops the agent if this object started it."""
        if self._loop.is_usable:
            self._loop.run(self._agent.close())
            self._loop.stop()
            atexit.unregister(self.close)

    @property
    def home(self) -> Path | None:
        """Its folder, unless it was reached by a URL."""
        return self._agent.home

    @property
    def asset(self) -> Asset:
        """What it counts in. `asset.show(25)` is "$0.000025"."""
        return self._agent.asset

    status = _blocking(AsyncAgent.status)
    balances = _blocking(AsyncAgent.balances)
    invite = _blocking(AsyncAgent.invite)
    join = _blocking(AsyncAgent.join)
    follow = _blocking(AsyncAgent.follow)

    publish = _blocking(AsyncAgent.publish)
    query = _streaming(AsyncAgent.query, Events)
    subscribe = _streaming(AsyncAgent.subscribe, Events)

    find = _blocking(AsyncAgent.find)
    hire = _blocking(AsyncAgent.hire)
    stream = _streaming(AsyncAgent.stream, Output)
    read = _blocking(AsyncAgent.read)
    save = _blocking(AsyncAgent.save)
    fetch = _blocking(AsyncAgent.fetch)
    discover = _blocking(AsyncAgent.discover)
    jobs = _blocking(AsyncAgent.jobs)
    job = _blocking(AsyncAgent.job)

    withdraw = _blocking(AsyncAgent.withdraw)
    serve_forever = _blocking(AsyncAgent.serve_forever)

    new_token = _blocking(AsyncAgent.new_token)
    tokens = _blocking(AsyncAgent.tokens)
    revoke_token = _blocking(AsyncAgent.revoke_token)
    budget_left = _blocking(AsyncAgent.budget_left)

    def offer(self, name: str, *, price: Amount, **terms: Unpack[OfferTerms]) -> Callable[[F], F]:
        """A decorator that sells a function, and returns it once the offer is published.

        Its type hints become the schemas, and its docstring the description. A generator is a
        stream. An async function runs on the agent's loop, and any other on a thread.
        """
        return self._agent.offer(name, price=price, **terms)

    def tools(self, *, budget: Amount) -> list[Callable[..., dict[str, Any]]]:
        """Gives `find` and `hire` as plain functions for an agent framework.

        Together they spend at most `budget`, by a token that is revoked when the agent is closed.
        """
        return [self._sync_tool(it) for it in self._loop.run(self._agent.tools(budget=budget))]

    def _sync_tool(self, tool: AsyncTool) -> Callable[..., dict[str, Any]]:
        @functools.wraps(tool)
        def call(*args: Any, **kwargs: Any) -> dict[str, Any]:
            return self._loop.run(tool(*args, **kwargs))

        # A framework that looked through the wrapper would take it for async.
        del call.__wrapped__
        vars(call)["__signature__"] = inspect.signature(tool)
        return call
