"""The handles: the verbs of local LVars, with writes and endings awaited."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar, cast, overload

import anyio

from .. import LMap, LSet, LVar
from .._blocks import async_block
from .._checks import require_count
from .._kernel.lvars.opaque import Opaque
from .._messages import brief
from ..lattices import Flat, Lattice, MapOf, SetOf, Threshold
from ..lowlevel import waiting_on_outside
from ._cells import Path, split
from ._endings import describe_failure, new_ending
from ._mirror import Mirror
from ._names import Tie, milliseconds, require_name, require_span
from ._replica import Replica
from ._worker import Terms, Worker
from ._writer import Writer

if TYPE_CHECKING:
    import typing_extensions

    T = typing_extensions.TypeVar("T", default=Any)
    K = typing_extensions.TypeVar("K", default=Any)
else:
    T = TypeVar("T")
    K = TypeVar("K")
R = TypeVar("R")


async def _synced(writer: Writer) -> Replica:
    await writer.replica.sync()
    return writer.replica


class RedisLVar(Opaque, Generic[T]):
    """An `LVar` on a server. Get one from `Store.lvar`.

    Besides the errors of a local LVar, any operation may raise a `StoreError`.
    """

    __slots__ = ("_lattice", "_path", "_tie")

    def __init__(self, tie: Tie, lattice: Lattice[T], path: Path = ()) -> None:
        self._tie = tie
        self._lattice = lattice
        self._path = path

    @property
    def lattice(self) -> Lattice[T]:
        """The lattice it grows in."""
        return self._lattice

    @property
    def name(self) -> str:
        """Its name in the store. A key of a map has the map's."""
        return self._tie.name

    async def put(self, value: T, /) -> None:
        """Join `value` into the state, and return once the server has acknowledged it.

        Raises:
            ConflictError: The join is top. The LVar stays there in every process.
            FrozenError: It is frozen and this would change it.
        """
        state = self._lattice.coerce(value)
        cells = list(split(self._tie.names.encoding, self._lattice, state, self._path))
        await self._tie.run(lambda writer: writer.put(self._path, cells))

    @overload
    async def get(self, /) -> T: ...
    @overload
    async def get(self, threshold: Threshold[R], /) -> R: ...
    @overload
    async def get(self, threshold: T, /) -> T: ...
    async def get(self, /, *threshold: Any) -> Any:
        """Wait until the state is at or above `threshold`, and return the threshold.

        A write-once LVar needs no threshold, and returns its value.

        Raises:
            FrozenError: The LVar is frozen below the threshold.
        """
        return await self._read(lambda lvar: lvar.get(*threshold))

    async def _read(self, read: Callable[[Any], Awaitable[Any]]) -> Any:
        replica = await self._tie.run(_synced)
        with replica.watched(), replica.mirror.citing_endings(self._path), waiting_on_outside():
            return await read(replica.mirror.at(self._path))

    async def freeze(self) -> T:
        """Stop the growth in every process, and return the exact state as a snapshot."""
        ending = new_ending("frozen", self._path)
        return cast(T, await self._tie.run(lambda writer: writer.end(ending)))

    async def consume(self) -> T:
        """Return the exact state. Every later operation, in any process, raises `ConsumedError`."""
        ending = new_ending("consumed", self._path)
        return cast(T, await self._tie.run(lambda writer: writer.end(ending)))

    async def fail(self, error: BaseException, /) -> None:
        """Make waiting and later reads raise `error`. Later puts and failures are ignored.

        Other processes get a copy if its class is built in or has a codec, or else a `RemoteError`.
        """
        if not isinstance(error, BaseException):
            raise TypeError(f"fail() takes an exception instance, not {brief(error)}")
        ending = new_ending("failed", self._path, describe_failure(self._tie.names.encoding, error))
        await self._tie.run(lambda writer: writer.end(ending, error))

    def mirror(self) -> AbstractAsyncContextManager[LVar[T]]:
        """Keep a local LVar that follows this one, for a scope's handlers to use.

        In `async with lvar.mirror() as local`, `local` starts with the present state and gets all
        later growth and endings. Nothing done to it reaches the server. If it can no longer be
        kept current, the block is cancelled and raises the `StoreError`.
        """
        return self._mirror()

    @async_block
    async def _mirror(self) -> AsyncGenerator[Any, None]:
        replica = await self._tie.run(_synced)
        copy = Mirror(self.name, replica.mirror.lattice, replica.encoding)
        with replica.watched(feeding=copy):
            yield copy.at(self._path)

    async def expire(self, seconds: float | None, /) -> None:
        """Have the server delete the LVar `seconds` from now, or with None, never."""
        self._require_whole("expire")
        ttl = milliseconds(seconds)
        await self._tie.run(
            lambda writer: writer.replica.ledger.call(anyio.current_time(), b"expire", ttl)
        )

    async def delete(self) -> None:
        """Remove the LVar. Every handle that has used it then raises `VanishedError`."""
        self._require_whole("delete")
        await self._tie.delete()

    def _require_whole(self, verb: str) -> None:
        if self._path:
            raise TypeError(f"cannot {verb} {self!r}, since a map never shrinks; {verb} the map")

    @property
    def _label(self) -> str:
        return repr(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self!r} cannot be copied or pickled; open its name in the other process")

    def __repr__(self) -> str:
        keys = "".join(f"[{brief(key)}]" for key in self._path)
        return f"<{type(self).__name__} {self.name!r}{keys}>"


class RedisIVar(RedisLVar[T]):
    """An `IVar` on a server: written once, read with `await get()`. Get one from `Store.ivar`."""

    __slots__ = ()


class _Container(RedisLVar[T]):
    __slots__ = ()

    async def wait_size(self, n: int, /) -> int:
        """Wait until there are at least `n` elements or keys, and return `n`."""
        return cast(int, await self._read(lambda lvar: lvar.wait_size(n)))

    async def _share(
        self,
        fn: object,
        handle: Callable[[Any, Any], object],
        limit: int | None,
        group: str,
        lease: float,
        attempts: int,
    ) -> None:
        if not callable(fn):
            raise TypeError(
                f"a handler must be a function, not {brief(fn)}; pass it without calling it"
            )
        require_name(group, "a group's")
        terms = Terms(
            math.inf if limit is None else require_count(limit, "limit", 1),
            str.__str__(group),
            require_span(lease, "the lease"),
            require_count(attempts, "attempts", 1),
        )
        await Worker(self._tie, self._path, handle, terms).run()


class RedisLSet(_Container[frozenset[T]]):
    """An `LSet` on a server. Get one from `Store.lset`."""

    __slots__ = ()

    async def add(self, element: T, /) -> None:
        """Add one element. Adding it again changes nothing."""
        await super().put(frozenset((element,)))

    async def put(self, items: Iterable[T], /) -> None:
        """Add every element of `items`, in one round trip."""
        await super().put(cast(frozenset[T], items))

    async def wait_for(self, element: T, /) -> T:
        """Wait until `element` is in the set, and return it."""
        return cast(T, await self._read(lambda lvar: lvar.wait_for(element)))

    async def get(self, items: Iterable[T] | Threshold[Any], /) -> frozenset[T]:  # type: ignore[override]
        """Wait until all of `items` are in the set, and return them, not the whole set."""
        return cast(frozenset[T], await self._read(lambda lvar: lvar.get(items)))

    async def for_each(
        self,
        fn: Callable[[T], object],
        /,
        *,
        limit: int | None = None,
        group: str = "default",
        lease: float = 10,
        attempts: int = 3,
    ) -> None:
        """Share the calls of `fn(element)` among all the processes that run this with `group`.

        It returns in all of them once every element, past and future, has been handled and no
        handler is running. A handler may add to the set, and may run more than once. Its exception
        is raised in every process of the group.

        Args:
            fn: A plain or an async function.
            limit: The most calls at a time in this process. With none, it takes all that it finds.
            group: Each group handles each element, and remembers that it has.
            lease: Seconds after which a dead process's elements go to others.
            attempts: How many processes may die with one element.

        Raises:
            AbandonedError: An element has outlived `attempts` processes.
        """
        await self._share(fn, lambda element, _: fn(element), limit, group, lease, attempts)

    def mirror(self) -> AbstractAsyncContextManager[LSet[T]]:
        """Keep a local `LSet` that follows this one, as `RedisLVar.mirror` does."""
        return self._mirror()


class RedisLMap(_Container[Mapping[K, T]]):
    """An `LMap` on a server. `m[key]` is the LVar at that key. Get one from `Store.lmap`."""

    __slots__ = ()

    _lattice: MapOf[K, T]

    def __getitem__(self, key: K) -> RedisLVar[T]:
        """Return the LVar at `key`. Looking does not add the key."""
        hash(key)
        return handle(self._tie, self._lattice.values, (*self._path, key))

    async def for_each(
        self,
        fn: Callable[[K, T], object] | Callable[[K, RedisLVar[T]], object],
        /,
        *,
        limit: int | None = None,
        group: str = "default",
        lease: float = 10,
        attempts: int = 3,
    ) -> None:
        """Share one call for each key among processes, as `RedisLSet.for_each` does.

        For a write-once map the call is `fn(key, value)`, and for any other `fn(key, self[key])`,
        since the value may still grow.
        """
        written_once = type(self._lattice.values) is Flat

        def handle(key: K, state: Any) -> object:
            return fn(key, state if written_once else cast(Any, self[key]))

        await self._share(fn, handle, limit, group, lease, attempts)

    def mirror(self) -> AbstractAsyncContextManager[LMap[K, T]]:
        """Keep a local `LMap` that follows this one, as `RedisLVar.mirror` does."""
        return self._mirror()


class RedisCounter(RedisLVar[int]):
    """A `Counter` on a server. Get one from `Store.counter`."""

    __slots__ = ()

    async def bump(self, n: int = 1) -> None:
        """Add `n`, a whole number that is not negative. It counts once, however often resent."""
        n = require_count(n, "a bump")
        await self._tie.run(lambda writer: writer.bump(n))

    def put(self, value: int, /) -> NoReturn:
        """Refused: a put and a bump give different results in different orders."""
        raise TypeError(f"{self!r} grows by bump(n); for a high-water mark use lvar(name, Max())")


_HANDLES: dict[type, type[RedisLVar[Any]]] = {Flat: RedisIVar, SetOf: RedisLSet, MapOf: RedisLMap}


def handle(tie: Tie, lattice: Lattice[T], path: Path = ()) -> RedisLVar[T]:
    """Return the kind of handle that has the verbs of `lattice`."""
    return _HANDLES.get(type(lattice), RedisLVar)(tie, lattice, path)
