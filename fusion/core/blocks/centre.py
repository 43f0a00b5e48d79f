"""The centre of a network that sends blocks.

- Slot s is the moment s × period in Unix time, as of the start. From there slots follow the
  caller's steady clock, so a step of the wall clock only changes how the nodes' times are read.
- A slot is estimated once every live node's block for it is in, or else when it is overdue.
- A centre that falls behind first hurries its estimator, and sheds slots if that is not enough.
- What is held is bounded, since a block must lie near its arrival and bring new slots.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from broker.attendance import AWAITED, PATIENCE, Event, State
from broker.blocks import Block
from broker.rollcall import Outcome
from fusion.core.bits import Bits
from fusion.core.blocks.grid import Grid, Placed
from fusion.core.blocks.overload import Overload
from fusion.core.blocks.placing import BlockOutcome, Placing
from fusion.core.centre import Centre
from fusion.core.estimation import estimate, never
from fusion.core.roster import NodeTable
from fusion.core.rules import Rules
from fusion.estimators.protocol import Batching, Estimates, Estimator

_PACE_SECONDS = 0.1  # between batches, since each has a fixed cost
_SHORT_WAIT_SECONDS = 1.0  # later slots are waited for only if they and a block take no longer
_BACKLOG_SECONDS = 2.0  # how far the estimator may fall behind
_MOST_ROWS = 8192  # of a batch, which goes out as one message
_MOST_CELLS = 400_000  # slots times nodes of a batch, which bounds the estimator's memory
_RATE_BLOCKS = 10  # a node's share of answers is taken over about this many
_FORGET_BLOCKS = 200  # an id that sent just one block is forgotten after the time for this many
_REFUSED_BITS = {BlockOutcome.REPEATED: Outcome.REPEATED, BlockOutcome.UNKNOWN: Outcome.UNKNOWN}


@dataclass(slots=True)
class _Sender:
    placing: Placing
    heard: float
    """The slot in which its last block came."""
    spoke: float
    """The same, for a block that was not all skips."""
    blocks: int = 0


class BlockCentre(Centre):
    def __init__(
        self,
        estimator: Estimator,
        rules: Rules,
        now: float,
        unix_time: float,
        *,
        may_hurry: bool = False,
    ) -> None:
        """`now` is on the caller's steady clock, like every time after it."""
        super().__init__(estimator, rules)
        assert rules.block
        self._due = now
        self.wall_offset = self._grid_offset = unix_time - now
        """Unix time less the steady time. The caller keeps it up to date."""
        self._size, self._slack = rules.block, rules.block_deadline / rules.period
        self._look_ahead = estimator.look_ahead if isinstance(estimator, Batching) else 0
        short = (self._size + self._look_ahead) * rules.period <= _SHORT_WAIT_SECONDS
        self._hold = self._look_ahead if short else 0
        self._wait = self._size + self._hold + self._slack
        self.backlog = max(_BACKLOG_SECONDS / rules.period, 2 * self._size)
        """How many slots may be overdue before they are shed."""
        self._overload = Overload() if may_hurry and isinstance(estimator, Batching) else None
        self._caught_up = True
        """The last batch left no overdue slot behind."""
        self._grid = Grid()
        self._placed: list[Placed] = []
        self._next = max(math.floor(self.slot_at(now) - self._wait), 0)
        """The first slot that has not been estimated."""
        self._start, self._end = math.inf, self._next
        """The slots that blocks have covered since all nodes were last away."""
        self._slot, self._gathering_until = self.slot_at(now), -math.inf
        self._senders: dict[str, _Sender] = {}
        for name in rules.roster or ():
            self._expect(name, self._slot)

    @property
    def due(self) -> float:
        return self._due

    @property
    def delay(self) -> float:
        return self._wait * self.rules.period + _PACE_SECONDS

    def slot_at(self, now: float) -> float:
        return (now + self._grid_offset) / self.rules.period

    def slot_of(self, unix_time: float) -> float:
        return self.slot_at(unix_time - self.wall_offset)

    def time_of(self, slot: int) -> float:
        """In Unix seconds."""
        return slot * self.rules.period + (self.wall_offset - self._grid_offset)

    def take_block(self, name: str, block: Block, now: float) -> BlockOutcome:
        outcome, start = self._place(name, block, self.slot_at(now))
        bits = int.from_bytes(block.masks[: len(block.masks) // 2], "little")
        if start is None:
            self.bits[_REFUSED_BITS.get(outcome, Outcome.UNASKED)] += bits.bit_count()
            if outcome in (BlockOutcome.REPEATED, BlockOutcome.EARLY):
                self.twice.note(name, now)
        else:
            closed = max(self._next - start, 0)
            used = (bits >> closed).bit_count()
            self.bits[Outcome.ACCEPTED] += used
            self.bits[Outcome.LATE] += bits.bit_count() - used
            if closed < block.readings:
                self._start = min(self._start, start)
                self._placed.append(Placed(name, start, block))
                self._end = max(self._end, start + block.readings)
            if closed > block.readings / 2:
                outcome = BlockOutcome.LATE
            # Slots do not wait for a silent node. That node is late only past the deadline.
            waited = self.slot_at(now) - (start + block.readings - 1)
            if outcome is BlockOutcome.LATE and waited > self._slack:
                self.late.note(name, now, waited * self.rules.period)
            else:
                self.late.relieve(name)
        sender = self._senders.get(name)
        if outcome is BlockOutcome.OVERSIZED or (sender and sender.placing.off_pace):
            self.mismatch.note(name, now)
        elif start is not None:
            self.mismatch.clear(name)
        self.blocks[outcome] += 1
        return outcome

    def close(
        self, now: float, out_of_time: Callable[[], bool] = never
    ) -> tuple[Bits, Estimates] | None:
        slot = self.slot_at(now)
        overdue = math.floor(slot - self._wait)
        self._due = now + _PACE_SECONDS
        if math.floor(slot) > math.floor(self._slot):
            self._review(slot)
        self._slot = slot
        self.update_roster()
        self._keep_up(now, overdue)
        ready = max(overdue, self._complete(slot) - self._hold)
        # While all nodes are away there is nothing to estimate, however many slots pass.
        if self._end <= self._next and not any(self.peers.of(State.LIVE)):
            self._start = math.inf
        self._next = max(self._next, int(min(self._start, ready)))
        if ready <= self._next or not self.roster.ids:
            self._caught_up = True
            return None
        bits = self._gather(ready)
        found = estimate(self.estimator, bits, hurried=self.hurried, out_of_time=out_of_time)
        if (count := len(found.values)) < bits.count:  # the rest comes again in the next batch
            thresholds, signs = bits.thresholds[:count], bits.signs[:count]
            bits = replace(bits, thresholds=thresholds, signs=signs, count=count)
        self.roster.record_many(bits.signs[: bits.count] != 0, _RATE_BLOCKS * self._size)
        self._next += bits.count
        self._grid.drop_before(self._next)
        self._caught_up = self._next >= overdue
        if self._next < ready:
            self._due = now
        self._recent.append((bits, found))
        return bits, found

    def nodes(self) -> NodeTable:
        senders = map(self._senders.get, self.roster.ids)
        missed = [self._missed(each.spoke, self._slot) if each else math.inf for each in senders]
        self.roster.unanswered = np.array(missed)
        return super().nodes()

    def _keep_up(self, now: float, overdue: int) -> None:
        """Hurry once half of `backlog` is overdue, and shed what is overdue once all of it is."""
        behind = int(max(min(overdue, self._end) - max(self._next, self._start), 0))
        allowed = self.backlog
        if self._overload:
            if not self.hurried:
                allowed *= 2  # so that hurrying gets its chance, unless the centre stood still
            self.hurried = self._overload.hurries(
                now, far_behind=behind > self.backlog / 2, caught_up=self._caught_up
            )
        if self._next < overdue - allowed:
            self.shed += behind
            self._next = overdue
            self._placed = [p for p in self._placed if p.start + p.block.readings > overdue]

    def _expect(self, name: str, slot: float) -> _Sender | None:
        """Join a node. Until it has sent a block, it is given the time for one."""
        if not self.peers.join_node(name):
            return None
        since = slot - (PATIENCE - 1) * self._size
        return self._senders.setdefault(name, _Sender(Placing(self._slack), since, since))

    def _place(self, name: str, block: Block, slot: float) -> tuple[BlockOutcome, int | None]:
        if block.readings > self._size:
            return BlockOutcome.OVERSIZED, None
        if name not in self.peers.nodes:
            self._senders.pop(name, None)
        if not (sender := self._senders.get(name) or self._expect(name, slot)):
            return BlockOutcome.UNKNOWN, None
        date = None if block.time is None else self.slot_of(block.time)
        outcome, start = sender.placing.place(block, slot, date)
        if start is None:
            return outcome, None
        if not any(self.peers.of(State.LIVE)):
            # Nodes that we have not heard of yet may have a block under way for the same slots.
            self._gathering_until = slot + self._size + self._slack
        self.peers.note(self.peers.nodes[name], Event.ANSWER)
        sender.heard, sender.blocks = slot, sender.blocks + 1
        if any(block.masks):
            sender.spoke = slot
        return outcome, start

    def _review(self, slot: float) -> None:
        """Stop waiting for nodes that have missed several blocks, and forget made-up ones."""
        for name, sender in list(self._senders.items()):
            node, missed = self.peers.nodes.get(name), self._missed(sender.heard, slot)
            if node is None:
                del self._senders[name]
            elif missed >= PATIENCE and node.state in AWAITED:
                self.peers.note(node, Event.LAPSE)
            elif missed >= _FORGET_BLOCKS and sender.blocks == 1:
                self.peers.forget(node)

    def _missed(self, since: float, slot: float) -> float:
        return (slot - self._slack - since) / self._size

    def _complete(self, slot: float) -> int:
        """The first slot for which a block may still come."""
        everyone = sum(1 for _ in self.peers.of(State.LIVE)) == len(self.rules.roster or ())
        if slot < self._gathering_until and not everyone:
            return self._next
        awaited = (self._senders[node.name].placing for node in self.peers.of(*AWAITED))
        return min((placing.awaited(self._next) for placing in awaited), default=self._next)

    def _gather(self, ready: int) -> Bits:
        """The next slots before `ready`, as many as fit a batch."""
        arrived = [each for each in self._placed if each.node in self.peers.nodes]
        self._placed = []
        self._grid.add(arrived)
        first, ids = self._next, self.roster.ids
        most = min(max(_MOST_CELLS // len(ids), self._look_ahead, 1), _MOST_ROWS)
        count = min(ready - first, most)
        ahead = min(self._look_ahead, max(self._end - first - count, 0))
        return Bits(
            first,
            ids,
            *self._grid.rows(ids, first, count + ahead),
            count=count,
            time=self.time_of(first),
            period=self.rules.period,
            blocks=self._grid.held,
            arrived=arrived,
        )
