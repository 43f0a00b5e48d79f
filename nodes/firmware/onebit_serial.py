"""A onebit node for MicroPython boards without a network. `onebit bridge` is the other end.

import onebit_serial
onebit_serial.run(read)
"""

import binascii
import select
import sys
import time

_QUIET_MS = 2000  # without a threshold, before the node says H again
_LONGEST_LINE = 47  # the protocol's limit; a longer line is noise


def run(read, uart=None):
    """Answer thresholds for ever, on the USB console or else on a `machine.UART`.

    `read()` gives a number; None or an exception skips the slot.
    """
    source, sink = uart or sys.stdin.buffer, uart or sys.stdout
    poller = select.poll()
    poller.register(uart or sys.stdin, select.POLLIN)
    line, quiet_since = b"", None
    while True:
        if quiet_since is None or time.ticks_diff(time.ticks_ms(), quiet_since) > _QUIET_MS:
            sink.write("\nH\n")  # the first newline ends whatever the boot left on the line
            quiet_since = time.ticks_ms()
        byte = source.read(1) if poller.poll(250) else None
        if byte == b"":
            return
        if byte in (b"\n", b"\r"):
            request, line = _parse(line), b""
            if request:
                sink.write(_answer(request[0], request[1], read))
                quiet_since = time.ticks_ms()
        elif byte and len(line) <= _LONGEST_LINE:
            line += byte


def sender(uart=None):
    """A `send` for onebit_blocks.run, on the USB console or else on a `machine.UART`."""

    def send(payload):
        digits = binascii.hexlify(payload + bytes([-sum(payload) & 255]))
        (uart or sys.stdout).write("\nK " + digits.decode() + "\n")
        if hasattr(uart, "flush"):
            uart.flush()  # deep sleep would cut the line short

    return send


def _parse(line):
    try:
        word, slot, threshold = line.decode().split(" ")  # the slot outgrows 32 bits: keep it text
        is_number = threshold[-1].isdigit() and all(mark in "+-.eE0123456789" for mark in threshold)
        if word == "T" and slot.isdigit() and is_number and len(line) <= _LONGEST_LINE:
            return slot, float(threshold)
    except (ValueError, IndexError):
        pass
    return None


def _answer(slot, threshold, read):
    try:
        reading = read()
        if reading is None or reading is False or reading - reading != 0:
            raise ValueError("no reading")
        return "B " + slot + (" 1\n" if reading >= threshold else " 0\n")
    except Exception as error:
        return "onebit: skipped a slot: " + repr(error) + "\n"
