"""One process's share of a `for_each` on a shared set or map.

Puts know nothing of workers. A worker that runs short of work copies new members from the LVar's
log to its *queue*, a stream with one entry for each, and a group is a consumer group of that. A
member's lease is its idle time there, and its attempts are its deliveries.

Invariants:

- A member is acknowledged only by its holder, after its handler has returned, and so after the
  server has all that the handler put. So the group is quiescent when one script finds that the
  queue has caught up with the log, and that nothing in it is undelivered or unacknowledged.
- Likewise only its holder's exception fails the group. A handler that was suspended past its lease
  is likely to time out when it comes back.
- The server's list of what a worker holds is the truth. Every step compares it with the worker's
  own, which starts what a lost reply delivered, and cancels what another worker has taken over.
- A handler that ran across a restart or a failover runs again, since what it put may be lost.
- A worker runs one member at a time that is on its last attempt. So a member that kills processes
  does not use up the attempts of those that happen to run beside it. It may be waiting for one of
  them, though, so their number doubles whenever all that are running have run for a lease.
"""

from __future__ import annotations

import math
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import anyio

from .. import AbandonedError, LvishError
from .._endings import stays_readable
from .._kernel.scopes.calling import call
from .._kernel.scopes.pool import Pool
from .._messages import add_note, brief
from ._cells import Path, read_cell
from ._doorbell import Doorbell
from ._endings import describe_failure, rebuild_failure
from ._errors import UnavailableError
from ._heartbeat import beat_for
from ._ledger import Reply
from ._link import Link
from ._names import Tie
from ._script import Argument, Script

_WORK, _RENEW = Script("lvar", "work"), Script("renew")
_MOST_PER_STEP = 200
_FIELDS_PER_CALL = 2000
_LONGEST_BEAT = 0.5
_TIME_TO_LEAVE, _TIME_TO_FAIL = 1.0, 5.0
_MOST_NAMED = 50


class Terms(NamedTuple):
    """The options of `for_each`."""

    limit: float
    group: str
    lease: float
    attempts: int


class _Job(NamedTuple):
    """A member as the script delivers it: one of its cells, and its place in the queue."""

    id: bytes
    deliveries: int
    field: bytes
    stored: bytes


def _parse_jobs(texts: list[bytes]) -> list[_Job]:
    lines = (text.split(b"\n", 3) for text in texts)
    return [_Job(id_, int(deliveries), field, stored) for id_, deliveries, field, stored in lines]


class _Run:
    """One call of the handler."""

    def __init__(self, job: _Job, history: bytes, began: float) -> None:
        self.job = job
        self.history = history
        self.began = began
        self.scope = anyio.CancelScope()


class Worker:
    """Calls `handle(member, state)` for its share of the members of the LVar at `path`."""

    def __init__(
        self, tie: Tie, path: Path, handle: Callable[[object, object], object], terms: Terms
    ) -> None:
        self._tie = tie
        self._path = path
        self._handle = handle
        self._terms = terms
        self._lease = math.ceil(terms.lease * 1000)
        field, _ = tie.names.encoding.encode_path(path)
        self._within = field[:-1] + b"," if path else b"["
        self._group = field + tie.names.encoding.encode(terms.group)
        # Others read the lease from the name, so the workers of a group need not agree on one.
        self._name = b"%b:%d" % (secrets.token_hex(8).encode(), self._lease)
        self._held: dict[bytes, _Run] = {}
        self._finished: list[bytes] = []
        self._running = 0  # Includes the handlers that were cancelled and have yet to stop.
        self._history = b""
        self._ends: int | None = None
        self._look_around_at = -math.inf
        self._news = anyio.Event()
        self._culprits: dict[int, str] = {}
        self._own_error: Exception | None = None

    async def run(self) -> None:
        """Return when the group is quiescent."""
        await self._tie.run(lambda w: w.replica.ledger.call(anyio.current_time(), b"open"))
        with self._tie.names.heartbeat.renewing(self._terms.lease, self._renew):
            try:
                async with Pool(self, closed=False) as self._pool:
                    self._place, self._origin = self._pool.next_child()
                    await self._work()
                    await self._pool.drain()
            except BaseException as error:
                await self._leave(error)
                raise

    async def _work(self) -> None:
        ledger, follower = self._tie.writer.replica.ledger, self._tie.names.follower
        growth, bell = (
            Doorbell(follower, ledger.log, self._wake),
            Doorbell(follower, ledger.bell, self._rung),
        )
        try:
            while (reply := await self._step_or_stop()).status != b"quiescent":
                if reply.status == b"drained":
                    growth.arm(reply.head)
                elif reply.status != b"differs" and self._running < self._terms.limit:
                    continue
                bell.arm()
                if not self._news.is_set():
                    with anyio.move_on_after(min(beat_for(self._terms.lease), _LONGEST_BEAT)):
                        await self._news.wait()
        finally:
            growth.disarm()
            bell.disarm()

    def _wake(self) -> None:
        self._news.set()

    def _rung(self) -> None:
        self._look_around_at = -math.inf  # A worker may have left, and given its members back.
        self._wake()

    async def _step_or_stop(self) -> Reply:
        """Make a step. What goes wrong in one stops this worker, and not the group."""
        try:
            reply = await self._step()
        except Exception as error:
            self._own_error = error
            raise
        if reply.status == b"outlived":
            raise self._outlived(_parse_jobs(reply.detail))
        return reply

    async def _step(self) -> Reply:
        """Report the members that are finished, and start as many as there is room for."""
        self._news = anyio.Event()
        terms, now = self._terms, anyio.current_time()
        finished = self._finished[:]
        want = int(min(terms.limit - self._running, _MOST_PER_STEP))
        look_around = want > 0 and now >= self._look_around_at
        if look_around:
            self._look_around_at = now + min(beat_for(terms.lease), _LONGEST_BEAT) / 2
        counts = (self._lease, terms.attempts, len(self._held), want)
        flags = (1, self._room_for_last_attempts(now)) if look_around else (0, 0)
        reply = await self._call(b"step", self._history, *counts, *flags, *finished)
        del self._finished[: len(finished)]
        if reply.history != self._history:
            self._history = reply.history
            self._finished.clear()
            self._wake()
        if reply.ends != self._ends:
            await self._check_endings(reply.ends)
        if reply.status == b"failed":
            raise self._failure(reply.detail)
        if reply.status != b"outlived":
            jobs = _parse_jobs(reply.detail)
            for job in self._reconcile(jobs) if reply.status == b"differs" else jobs:
                self._begin(job, now)
        if reply.status == b"gap":
            await self._enqueue_all()
        return reply

    def _room_for_last_attempts(self, now: float) -> int:
        last = self._terms.attempts
        ages = [now - run.began for run in self._held.values() if 1 < run.job.deliveries == last]
        return max(len(ages), 1) if all(age >= self._terms.lease for age in ages) else 0

    async def _call(self, verb: bytes, *arguments: Argument) -> Reply:
        who, since = (self._within, self._group, self._name), anyio.current_time()
        return await self._tie.run(
            lambda writer: writer.replica.ledger.call(since, verb, *who, *arguments, script=_WORK)
        )

    async def _renew(self, link: Link) -> None:
        ledger, arguments = self._tie.writer.replica.ledger, (self._group, self._name, self._lease)
        await _RENEW.run(link, anyio.current_time(), (ledger.work, ledger.queue), lambda: arguments)

    async def _check_endings(self, ends: int) -> None:
        """Raise what a local handler would. A consume fails only a handler that comes after it."""
        replica = self._tie.writer.replica
        if ends:
            await replica.sync()
            endings = replica.mirror.endings_of(self._path)
            if self._ends is not None:
                endings.discard("consumed")
            if not all(map(stays_readable, endings)):
                with replica.mirror.citing_endings(self._path):
                    await replica.mirror.at(self._path).wait_size(0)
        self._ends = ends

    async def _enqueue_all(self) -> None:
        """Fill the queue from the mirror, since the log no longer has all that it lacks."""
        replica = self._tie.writer.replica
        await replica.sync()
        fields, reached = list(replica.mirror.fields), replica.cursor.entry_id()
        # Each part names the one before, since a failover may lose that and keep the rest.
        previous = b""
        for start in range(0, len(fields), _FIELDS_PER_CALL):
            part = secrets.token_hex(8).encode()
            await self._call(b"enqueue", previous, part, *fields[start : start + _FIELDS_PER_CALL])
            previous = part
        await self._call(b"enqueued", previous, reached)

    def _reconcile(self, jobs: list[_Job]) -> list[_Job]:
        """Make what is running agree with `jobs`, and return those of them to start."""
        lost = self._held.keys() - {job.id for job in jobs}
        for id_ in lost:
            self._held.pop(id_).scope.cancel()
        known = {*self._held, *self._finished}
        room = int(min(self._terms.limit - self._running, len(jobs)))
        found = [job for job in jobs if job.id not in known][:room]
        if lost or found:
            self._wake()
        return found

    def _read(self, job: _Job) -> tuple[object, object]:
        replica = self._tie.writer.replica
        with replica.decoding():
            path, state = read_cell(replica.encoding, job.field, job.stored)
            return path[len(self._path)], state

    def _begin(self, job: _Job, now: float) -> None:
        member, state = self._read(job)
        self._held[job.id] = run = _Run(job, self._history, now)
        self._running += 1
        work = partial(self._run_handler, run, member, state)
        # Not by a local for_each, which could not give a member the same pedigree a second time.
        self._pool.spawn(work, (self._place, (member,)), self._origin, "shared for_each")

    async def _run_handler(self, run: _Run, member: object, state: object) -> None:
        returned = False
        try:
            with run.scope:
                await call(self._handle, member, state)
                # A handler may swallow its cancellation, and return with its work half done.
                returned = anyio.current_effective_deadline() > -math.inf
        except Exception as error:
            if not await self._has_lost(run.job):
                self._culprits[id(error)] = brief(member)
                raise
        self._running -= 1
        if self._held.get(run.job.id) is run:
            del self._held[run.job.id]
            if returned and run.history == self._history:
                self._finished.append(run.job.id)
        if run.job.deliveries > 1:
            self._look_around_at = -math.inf  # There may be more where that came from.
        self._wake()

    async def _has_lost(self, job: _Job) -> bool:
        """Whether the server says, in good time, that another worker has taken `job` over."""
        with anyio.move_on_after(_TIME_TO_LEAVE, shield=True), suppress(LvishError):
            return (await self._call(b"holds", job.id)).status == b"no"
        return False

    async def _leave(self, error: BaseException) -> None:
        """Give back what is unfinished, and fail the group if `error` is a handler's."""
        failure = b""
        # To be cut off says nothing about the work, even if a handler is the first to notice.
        is_own = error is self._own_error or isinstance(error, UnavailableError)
        if isinstance(error, Exception) and not is_own:
            encoding, culprit = self._tie.names.encoding, self._culprits.get(id(error))
            failure = encoding.encode((describe_failure(encoding, error), culprit))
        patience = _TIME_TO_FAIL if failure else _TIME_TO_LEAVE
        # If the server does not hear of it, the leases run out.
        with anyio.move_on_after(patience, shield=True), suppress(LvishError):
            await self._call(b"leave", self._history, failure, *self._finished)

    def _outlived(self, jobs: list[_Job]) -> AbandonedError:
        members = ", ".join(brief(self._read(job)[0]) for job in jobs[:_MOST_NAMED])
        more = f" and {len(jobs) - _MOST_NAMED} more" if len(jobs) > _MOST_NAMED else ""
        return AbandonedError(
            f"{members}{more} of {self._tie.name!r} outlived {jobs[0].deliveries} of the processes "
            "that took it: each died, or was cut off for its lease, before the handler returned; "
            "see whether the handler crashes on it, or allow more attempts="
        )

    def _failure(self, record: bytes) -> Exception:
        replica = self._tie.writer.replica
        with replica.decoding():
            (name, text, recipe), culprit = replica.encoding.decode(record)
        package, _, class_name = name.rpartition(".")
        is_ours = package in ("lvish", __package__)
        kind = vars(sys.modules[package]).get(class_name) if is_ours else None
        if isinstance(kind, type) and issubclass(kind, LvishError):
            error: Exception = kind(text)
        else:
            error = rebuild_failure(replica.encoding, (name, text, recipe), "this for_each")
        where = "" if culprit is None else f", in the handler of {culprit}"
        add_note(
            error,
            f"This failed the group {self._terms.group!r} of {self._tie.name!r}{where}. "
            "To start again, use another group=, or delete the LVar.",
        )
        return error
