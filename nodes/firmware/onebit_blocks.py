"""A onebit node for MicroPython that steers its own threshold, sends blocks, and may sleep.

import onebit_blocks, onebit_mqtt
send = onebit_mqtt.sender("kitchen", "192.168.1.10")
onebit_blocks.run(read, send, period=60, block=16, sleep=True)

docs/block-format.md has the rule and the bytes. Times are whole microseconds, because a 32-bit
float cannot hold a date.
"""

import math
import struct
import sys
import time

_GROWTH = (-2, 1, 4, 4, 4, 4, 4, 8)  # the step's change, by the length of the run of equal bits
_TOP = 360  # the largest step
_COLD = (0.0, 160, 0)  # the threshold, step and run that a node starts with
_SAVED = "<qIHfHbfHb"  # next reading's time, first, count, the state now and at the block's start
_FILE = "onebit.state"  # for boards whose RTC has no memory
_HEADER_BYTES = 13
_TIME_BYTES = 6
_LONGEST_NAP_MS = 240_000  # two readings of the ticks must be under 9 minutes apart
_CLOCK_IS_SET_US = 1_704_067_200_000_000  # 2024: boards start at 2021 or before


def run(read, send, period, block, sleep=False, dated=False, compare=None, max_bytes=None):
    """Take a reading every `period` seconds for ever, and `send(payload)` each `block` of them.

    `read()` gives a number; None or an exception is a skip. For a comparator, pass None and
    `compare(threshold)`. With `sleep`, the board is in deep sleep between readings, and main.py
    must call this again. With `dated`, blocks carry the board's time, which must be UTC.
    A block that would pass `max_bytes` goes out shorter.
    """
    period = round(period * 1_000_000)
    if period < 1 or not 1 <= block <= 4096:
        raise ValueError("period must be above 0, and block from 1 to 4096")
    # A Pico's deep sleep is a light sleep and a reset. It may end early, and the reset would erase
    # the clock that could tell. So a Pico sleeps lightly, which saves as much.
    light = sleep and sys.platform == "rp2"
    node, timer = Encoder(block, max_bytes, dated), _Timer(light)
    memory = _Memory() if sleep and not light else None
    if memory and (due := node.restore(memory.load())) is not None:
        timer.left = due - _unix_us()
        if timer.left > period // 2:  # the clock did not last through the sleep
            timer.left = 0
    while True:
        timer.wait()
        timer.left += period * node.skip(-timer.left // period)
        if not node.is_full():
            node.add(_ask(read, compare, node.state[0]))
            timer.left += period
        while node.is_full():
            began = _unix_us() + timer.update() - node.count * period
            try:
                send(node.take(began if dated and began > _CLOCK_IS_SET_US else None))
            except Exception as error:
                print("onebit: could not send a block:", repr(error))
        if memory:
            memory.sleep(node.save(_unix_us() + timer.update()), timer)


class Encoder:
    """The rule's state, of which the first item is the threshold, and the block so far."""

    def __init__(self, block, max_bytes=None, dated=False):
        self.block, self._max_bytes, self._dated = block, max_bytes, dated
        self.state = self.start = _COLD
        self.first = self.count = 0
        self.mask, self.bits = bytearray((block + 7) // 8), bytearray((block + 7) // 8)
        self._capacity(dated)  # refuses a limit that is too small

    def is_full(self):
        return self.count >= self._capacity(self._dated)

    def add(self, bit):
        """None is a skip."""
        if bit is not None:
            self.mask[self.count // 8] |= 1 << self.count % 8
            self.bits[self.count // 8] |= int(bit) << self.count % 8
            self.state = _steer(self.state, 1 if bit else -1)
        self.count += 1

    def skip(self, missed):
        """Skip as far as the block's end, and say how far. Empty blocks are counted, not sent."""
        whole = 0 if missed < self.block or any(self.mask) else missed - missed % self.block
        marked = min(missed - whole, self.block - self.count)
        self.first = (self.first + whole) & 0xFFFFFFFF
        self.count += marked
        return whole + marked

    def take(self, unix_us=None):
        """The payload for as many readings as fit. `unix_us` is the time of the first."""
        held, mask, bits = self.count, self.mask, self.bits
        count = min(held, self._capacity(unix_us is not None))
        masked = self._first_skip() < count
        flags = (0x8000 if masked else 0) | (0 if unix_us is None else 0x4000)
        threshold, step, run = self.start
        step |= (run + 8) << 9
        payload = struct.pack("<BHIfH", 1, count | flags, self.first, threshold, step)
        if unix_us is not None:
            payload += ((unix_us * 65536 + 500_000) // 1_000_000).to_bytes(_TIME_BYTES, "little")
        payload += (_head(mask, count) if masked else b"") + _head(bits, count)

        if count < held:  # go back to the state at the cut, since the rest is added again below
            self.state = self.start
            for index in range(count):
                if _bit(mask, index):
                    self.state = _steer(self.state, 1 if _bit(bits, index) else -1)
        self.start, self.first, self.count = self.state, (self.first + count) & 0xFFFFFFFF, 0
        self.mask, self.bits = bytearray(len(mask)), bytearray(len(bits))
        for index in range(count, held):
            self.add(_bit(bits, index) if _bit(mask, index) else None)
        return payload

    def save(self, due):
        fields = (due, self.first, self.count) + self.state + self.start  # noqa: RUF005
        return self._label() + struct.pack(_SAVED, *fields) + bytes(self.mask + self.bits)

    def restore(self, saved):
        """Go on from what `save` gave, and give its `due`; or None, if this is something else."""
        if not saved.startswith(self._label()) or len(saved) != len(self.save(0)):
            return None
        fields, size = struct.unpack_from(_SAVED, saved, len(self._label())), len(self.mask)
        due, self.first, self.count = fields[:3]
        self.state, self.start = fields[3:6], fields[6:]
        self.mask, self.bits = bytearray(saved[-2 * size : -size]), bytearray(saved[-size:])
        return due

    def _capacity(self, dated):
        """How many readings fit. A block ends before its first skip if that holds more of them."""
        if self._max_bytes is None:
            return self.block
        room = self._max_bytes - _HEADER_BYTES - (_TIME_BYTES if dated else 0)
        if room < 2:
            raise ValueError("max_bytes must be 15 or more, and 21 or more for dated blocks")
        return min(max(min(8 * room, self._first_skip()), 8 * (room // 2)), self.block)

    def _first_skip(self):
        """Its index, or the size of a block if there is none."""
        index = 0
        while index < self.count and _bit(self.mask, index):
            index += 8 if self.mask[index // 8] == 255 else 1
        return index if index < self.count else self.block

    def _label(self):
        return b"onebit1" + struct.pack("<H", self.block)


def _bit(packed, index):
    return packed[index // 8] >> index % 8 & 1


def _head(packed, count):
    """The first `count` bits, padded with zeros to a whole byte."""
    head = packed[: (count + 7) // 8]
    if count % 8:
        head[-1] &= (1 << count % 8) - 1
    return bytes(head)


def _steer(state, sign):
    threshold, step, run = state
    repeats = run * sign > 0
    if step == _TOP:
        return state if repeats else _COLD
    length = min(abs(run) + 1, len(_GROWTH)) if repeats else 1
    step = min(max(step + _GROWTH[length - 1], 0), _TOP)
    threshold += math.ldexp(sign * (4 + step % 4), step // 4 - 42)
    # Where floats have 64 bits, this rounds as a 32-bit addition would have.
    return struct.unpack("<f", struct.pack("<f", threshold))[0], step, sign * length


def _ask(read, compare, threshold):
    try:
        if compare:
            bit = compare(threshold)
            if bit not in (0, 1):
                raise ValueError("no bit")
            return bit
        reading = read()
        if reading is None or reading is False or reading - reading != 0:
            raise ValueError("no reading")
        return reading >= threshold
    except Exception as error:
        print("onebit: skipped a reading:", repr(error))
        return None


def _unix_us():
    since_1970 = 946_684_800_000_000 if time.gmtime(0)[0] == 2000 else 0
    return time.time_ns() // 1000 + since_1970


class _Timer:
    """Counts down to the next reading on the ticks, which setting the clock does not move."""

    def __init__(self, light_sleep):
        self.left, self._ticks = 0, time.ticks_us()
        self._sleep_ms = time.sleep_ms
        if light_sleep:
            import machine

            self._sleep_ms = machine.lightsleep

    def update(self):
        ticks = time.ticks_us()
        self.left -= time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self.left

    def wait(self):
        while self.update() > 0:
            if self.left > 2000:
                self._sleep_ms(min(self.left // 1000 - 1, _LONGEST_NAP_MS))
            else:
                time.sleep_us(self.left)


class _Memory:
    """What lasts through deep sleep: the RTC's memory where there is one, and else a file."""

    def __init__(self):
        import machine

        self._machine = machine
        self._rtc = getattr(machine.RTC(), "memory", None)

    def load(self):
        if self._rtc:
            return bytes(self._rtc())
        if self._machine.reset_cause() == self._machine.PWRON_RESET:
            return b""  # the file is from before a power cut of unknown length
        try:
            with open(_FILE, "rb") as file:  # noqa: PTH123
                return file.read()
        except OSError:
            return b""

    def sleep(self, saved, timer):
        if self._rtc:
            self._rtc(saved)
        else:
            with open(_FILE, "wb") as file:  # noqa: PTH123
                file.write(saved)
        self._machine.deepsleep(max(timer.update() // 1000, 1))  # 0 would be for ever
