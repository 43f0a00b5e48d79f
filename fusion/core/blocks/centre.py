"""The centre of a network that sends blocks.

- Slot s is the moment s × period in Unix time, as of the start. From there slots follow the
  caller's steady clock, so a step of the wall clock only changes how the nodes' times are read.
- A slot is estimated once every live node's block for it is in, or else when it is overdue.
- A centre that falls behind first hurries its estimator, and sheds slots if that is not enough.
- A centre that was away keeps its slots open for the blocks that have waited, and then catches up.
- What is kept is bounded, since a block must not lie far beyond its arrival, and bring new slots.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from broker.attendance import AWAITED, PATIENCE, Event, State
from broker.blocks import Block
from broker.rollcall import Outcome
from fusion.core.bits import Bits
from fusion.core.blocks.grid import Placed
from fusion.core.blocks.overload import Overload
from fusion.core.blocks.placing import BlockOutcome, Placing
from fusion.core.blocks.sender import Received, Sender
from fusion.core.blocks.store import BlockStore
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
_PROOF_SECONDS = 2.0  # a queue that is being emptied does not keep the readings' pace for so long
_MOST_HELD = 200_000  # blocks of all nodes; twice the queue of our brokers
_REFUSED_BITS = {BlockOutcome.REPEATED: Outcome.REPEATED, BlockOutcome.UNKNOWN: Outcome.UNKNOWN}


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
        self.queued = False
        """Set by the caller while blocks come from the broker's queue, and so at no true time."""
        self.on_late: Callable[[Placed], None] = lambda placed: None
        """Gets each block that has bits for slots which are closed."""
        self._size, self._slack = rules.block, rules.block_deadline / rules.period
        self._proof = min(self._slack, _PROOF_SECONDS / rules.period)
        self._look_ahead = estimator.look_ahead if isinstance(estimator, Batching) else 0
        short = (self._size + self._look_ahead) * rules.period <= _SHORT_WAIT_SECONDS
        self._hold = (self._look_ahead if short else 0) + rules.align_slots
        self._wait = self._size + self._hold + self._slack
        self._slack += rules.align_slots  # a time may be so much further from its block's arrival
        self.backlog = max(_BACKLOG_SECONDS / rules.period, 2 * self._size)
        """How many slots may be overdue before they are shed."""
        self._overload = Overload() if may_hurry and isinstance(estimator, Batching) else None
        self._caught_up = True
        """The last batch left no overdue slot behind."""
        self._store = BlockStore(rules, self.slot_of, self._wait + self._slack)
        self._next = max(math.floor(self.slot_at(now) - self._wait), 0)
        """The first slot that has not been estimated."""
        self._start, self._end = math.inf, self._next
        """The slots that blocks have covered since all nodes were last away."""
        self._slot, self._gathering_until = self.slot_at(now), -math.inf
        self._resumed = -math.inf
        """The slot in which the centre came back."""
        self._arrears = 0.0
        """The overdue slots that an absence has left. They are not shed while they get fewer."""
        self._held = 0
        self._senders: dict[str, Sender] = {}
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

    def begin_after(self, unix_time: float | None) -> None:
        """Before the first block: open all slots since an earlier run's last, if that is known."""
        first = 0 if unix_time is None else round(self.slot_of(unix_time)) + 1
        if first <= self._slot + self._wait:  # or else the clock has been set back since
            self._next = self._end = max(first, 0)

    def resume(self, now: float) -> None:
        """Call this before `close` after a time in which the centre could hear nothing."""
        slot = self.slot_at(now)
        for sender in self._senders.values():  # which does not count against the nodes
            sender.heard = min(sender.heard + slot - self._slot, slot)
            sender.spoke = min(sender.spoke + slot - self._slot, slot)
        self._slot, self._resumed, self._arrears = slot, slot, math.inf

    def take_block(self, name: str, block: Block, now: float) -> BlockOutcome:
        slot = self.slot_at(now)
        if block.readings > self._size:
            outcome = BlockOutcome.OVERSIZED
            self.mismatch.note(name, now)
            self._refuse(block, outcome)
        elif sender := self._sender(name, slot):
            outcome = self._take(name, sender, block, now)
            self._note_symptoms(name, sender, block, outcome, now)
        else:
            outcome = BlockOutcome.UNKNOWN
            self._refuse(block, outcome)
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
        ready = self._complete(slot) - self._hold
        if self._awaits_queues(slot):
            return self._estimate(ready, now, out_of_time)
        self._keep_up(now, overdue)
        closed = self._estimate(max(ready, overdue), now, out_of_time)
        self._caught_up = closed is None or self._next >= overdue
        self._arrears = min(self._arrears, max(overdue - self._next, 0))
        return closed

    def finish(
        self, now: float, out_of_time: Callable[[], bool] = never
    ) -> tuple[Bits, Estimates] | None:
        """As `close` for a centre that stops: no slot waits for any more blocks.

        Slots that under half of the nodes have reached are left to the others' next blocks.
        """
        for name, sender in self._senders.items():
            self._release(name, sender)
        self.update_roster()
        if out_of_time():
            self._shed_before(self._end)
        placings = (self._senders[node.name].placing for node in self.peers.of(State.LIVE))
        ends = [each.end for each in placings if each.end is not None and not each.adrift]
        ready = statistics.median_high(ends) if ends else self._end
        return self._estimate(min(ready, self._end), now, out_of_time)

    def nodes(self) -> NodeTable:
        senders = map(self._senders.get, self.roster.ids)
        missed = [self._missed(each.spoke, self._slot) if each else math.inf for each in senders]
        self.roster.unanswered = np.array(missed)
        if not (aligner := self._store.aligner):
            return super().nodes()
        errors = aligner.errors(self.roster.ids) * self.rules.period
        return replace(super().nodes(), clock_errors=errors)

    def _estimate(
        self, ready: int, now: float, out_of_time: Callable[[], bool]
    ) -> tuple[Bits, Estimates] | None:
        """The next batch of the slots before `ready`."""
        overdue = math.floor(self.slot_at(now) - self._wait)
        self.present_from = overdue - self._size if self._arrears else 0
        # While all nodes are away there is nothing to estimate, however many slots pass.
        if self._end <= self._next and not any(self.peers.of(State.LIVE)):
            self._start = math.inf
        elif self._arrears and (start := self._store.next_start) is not None:
            self._start = start
        elif self._arrears and self._end <= self._next:
            self._start = math.inf
        self._next = max(self._next, int(min(self._start, ready)))
        if ready <= self._next or not self.roster.ids:
            return None
        bits = self._gather(ready)
        found = estimate(self.estimator, bits, hurried=self.hurried, out_of_time=out_of_time)
        if (count := len(found.values)) < bits.count:  # the rest comes again in the next batch
            thresholds, signs = bits.thresholds[:count], bits.signs[:count]
            bits = replace(bits, thresholds=thresholds, signs=signs, count=count)
        self.roster.record_many(bits.signs[: bits.count] != 0, _RATE_BLOCKS * self._size)
        self._next += bits.count
        self._store.drop_before(self._next)
        if self._next < ready:
            self._due = now
        self._recent.append((bits, found))
        return bits, found

    def _awaits_queues(self, slot: float) -> bool:
        """After an absence no slot is overdue until each node has had the time for a block.

        Held blocks get the time that it takes to place them, or to give them up.
        """
        blocks = PATIENCE + 1 if self._held else 1
        waited = slot - self._resumed - self._slack - (self._proof if self._held else 0)
        return self._arrears == math.inf and waited < blocks * self._size

    def _keep_up(self, now: float, overdue: int) -> None:
        """Hurry once half of `backlog` is overdue, and shed what is overdue once all of it is."""
        behind = int(max(min(overdue, self._end) - max(self._next, self._start), 0))
        allowed = self.backlog
        if self._overload:
            if not self.hurried:
                allowed *= 2  # so that hurrying gets its chance, unless the centre stood still
            far_behind = behind - self._arrears > self.backlog / 2
            self.hurried = self._overload.hurries(
                now, far_behind=far_behind, caught_up=self._caught_up
            )
        if self._next < overdue - allowed - self._arrears:
            self.shed += behind
            self._shed_before(overdue)

    def _shed_before(self, slot: int) -> None:
        self._next = max(self._next, slot)
        for each in self._store.shed_before(slot):
            self.on_late(self._store.aligned(each))

    def _sender(self, name: str, slot: float) -> Sender | None:
        if name not in self.peers.nodes:
            self._senders.pop(name, None)
            if len(self._senders) > 2 * len(self.peers.nodes):
                self._drop_departed()
        return self._senders.get(name) or self._expect(name, slot)

    def _expect(self, name: str, slot: float) -> Sender | None:
        """Join a node. Until it has sent a block, it is given the time for one."""
        if not self.peers.join_node(name):
            return None
        since = slot - (PATIENCE - 1) * self._size
        return self._senders.setdefault(name, Sender(Placing(self._slack, self._proof), since))

    def _drop_departed(self) -> None:
        known = self.peers.nodes
        self._senders = {name: each for name, each in self._senders.items() if name in known}
        self._store.keep_only(known)

    def _take(self, name: str, sender: Sender, block: Block, now: float) -> BlockOutcome:
        slot = self.slot_at(now)
        new = Received(block, None if block.time is None else self.slot_of(block.time))
        outcome, start = sender.take(new, slot, queued=self.queued)
        if outcome is BlockOutcome.HELD:
            self._note_held(name, sender, new, now)
            return outcome
        if start is None:
            self._refuse(block, outcome)
            return outcome
        if not any(self.peers.of(State.LIVE)):
            # Nodes that we have not heard of yet may have a block under way for the same slots.
            self._gathering_until = slot + self._size + self._slack
        self.peers.note(self.peers.nodes[name], Event.ANSWER)
        sender.heard, sender.blocks = slot, sender.blocks + 1
        if any(block.masks):
            sender.spoke = slot
        if sender.held:
            self._release(name, sender, (new, start))
        self._admit(Placed(name, start, block))
        if self._next - start > block.readings / 2:
            outcome = BlockOutcome.LATE
        # Slots do not wait for a silent node. That node is late only past the deadline.
        waited = slot - (start + block.readings - 1)
        if outcome is BlockOutcome.LATE and waited > self._slack and not self.queued:
            self.late.note(name, now, waited * self.rules.period)
        else:
            self.late.relieve(name)
        self.mismatch.clear(name)
        return outcome

    def _note_held(self, name: str, sender: Sender, new: Received, now: float) -> None:
        slot = sender.spoke = self.slot_at(now)
        if self._held < _MOST_HELD:
            self._held += 1
        else:
            sender.held.popleft()
        # A wrong clock would have shown itself by now, so these blocks are truly old.
        if new.date is not None and self._missed(sender.heard, slot) > 2 * PATIENCE:
            self.late.note(name, now, (slot - new.date - new.block.readings) * self.rules.period)

    def _release(
        self, name: str, sender: Sender, later: tuple[Received, int] | None = None
    ) -> None:
        self._held -= len(sender.held)
        for start, block in sender.release_before(*later) if later else sender.release_by_date():
            self._admit(Placed(name, start, block))

    def _admit(self, placed: Placed) -> None:
        _, start, block = placed
        taken, closed = _taken(block), min(max(self._next - start, 0), block.readings)
        used = (taken >> closed).bit_count()
        self.bits[Outcome.ACCEPTED] += used
        if late := taken.bit_count() - used:
            self.bits[Outcome.LATE] += late
            self.on_late(self._store.aligned(placed))
        if closed < block.readings:
            self._start = min(self._start, start)
            self._store.add(placed)
            self._end = max(self._end, start + block.readings)

    def _refuse(self, block: Block, outcome: BlockOutcome) -> None:
        self.bits[_REFUSED_BITS.get(outcome, Outcome.UNASKED)] += _taken(block).bit_count()

    def _note_symptoms(
        self, name: str, sender: Sender, block: Block, outcome: BlockOutcome, now: float
    ) -> None:
        if sender.placing.off_pace:
            self.mismatch.note(name, now)
        too_fast = outcome is BlockOutcome.EARLY and block.time is None and sender.consecutive
        for symptom, shown in (
            (self.twice, sender.interleaved),
            (self.restarting, sender.restarts),
            (self.early, too_fast),
        ):
            if shown:
                symptom.note(name, now)
            elif outcome is not BlockOutcome.REPEATED:
                symptom.relieve(name)

    def _review(self, slot: float) -> None:
        """Stop waiting for nodes that have missed several blocks, and forget made-up ones."""
        self._held = sum(len(sender.held) for sender in self._senders.values())
        for name, sender in list(self._senders.items()):
            node, missed = self.peers.nodes.get(name), self._missed(sender.heard, slot)
            if node is None:
                del self._senders[name]
            elif sender.held and self._missed(sender.arrival, slot) >= PATIENCE:
                self._release(name, sender)
            elif missed >= PATIENCE and node.state in AWAITED:
                self.peers.note(node, Event.LAPSE)
            elif missed >= _FORGET_BLOCKS and sender.blocks <= 1 and not sender.held:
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
        first, ids = self._next, self.roster.ids
        most = min(max(_MOST_CELLS // len(ids), self._look_ahead, 1), _MOST_ROWS)
        count = min(ready - first, most)
        ahead = min(self._look_ahead, max(self._end - first - count, 0))
        self._store.keep_only(self.peers.nodes)
        bits = self._store.batch(ids, first, count, ahead, self.time_of(first))
        self.lagging = self._store.lag_check.lagging
        return bits


def _taken(block: Block) -> int:
    """Bit n is set if reading n was not skipped."""
    return int.from_bytes(block.masks[: len(block.masks) // 2], "little")
