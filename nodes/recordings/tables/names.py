"""What column names mean, and how users' names become node ids."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from os.path import commonprefix

from broker.topics import MAX_ID_BYTES

# In each list, the likelier name comes first.
NODE = (
    *("node", "nodeid", "entityid", "entity", "statisticid", "sensorid", "sensor", "moteid"),
    *("mote", "deviceid", "device", "loggerid", "logger", "sensorname", "nodename", "devicename"),
    *("deveui", "stationid", "station", "probe", "topic", "channel", "id", "name"),
)
VALUE = ("value", "state", "reading", "val", "measurement", "wert")
UNIT = ("unit", "units", "unitofmeasurement", "einheit")
QUANTITY = ("field", "quantity", "parameter", "metric", *UNIT)
STEP = ("increment", "xincrement", "interval", "sampleinterval", "deltat", "deltax", "dt")
REFERENCE = ("reference", "truth", "groundtruth")
TIME = (
    *("time", "timestamp", "datetime", "lastchanged", "lastupdated", "date", "ts", "unixtime"),
    *("unix", "epoch", "zeit", "zeitstempel", "datum", "elapsed", "elapsedtime", "seconds"),
    *("millis", "slot", "xvalue", "tst"),
)
DATE_PARTS = {
    name: place
    for place, part in enumerate(
        (
            "year yr yyyy jahr",
            "month mon mo monat",
            "day dy tag",
            "hour hr stunde",
            "minute min",
            "second sec sekunde",
        )
    )
    for name in part.split()
}
COUNTER = (
    "",
    "no",
    "nr",
    "n",
    "k",
    "i",
    "index",
    "row",
    "id",
    "record",
    "sample",
    "seq",
    "scan",
    "indexlevel0",
)
KNOWN = frozenset((*NODE, *VALUE, *TIME, "year"))

_NAME_START = 7  # characters kept before the cut in a long name
_NAME_END = 20  # and at most so many after it, before the names differ
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_FLOAT = re.compile(r"[0-9]{1,9}[.,][0-9]+(?:[eE]\+?0?[0-9])?")
_TIME_UNIT = re.compile(r"(?:time|timestamp|ts|t|elapsed|epoch|unix)[ _/]+(ns|us|ms|s|min|h)")
_FORMULA = re.compile(r"[\s']*[-=+@＝＋－＠]")
_TIME_UNITS = {
    "ns": r"ns|nanoseconds?",
    "us": r"[uμ]s(ec)?|microseconds?",
    "ms": r"ms(ec)?|milliseconds?",
    "s": r"s|sec(ond)?s?",
    "min": r"min(ute)?s?",
    "h": r"h|hours?",
    "d": r"d|days?",
}
_SURROGATE_OR_CONTROL = ("Cc", "Cs", "Cn", "Zl", "Zp")


def key(name: str) -> str:
    """A name without its case, punctuation and unit: `Node ID` and `node_id` are one."""
    if _TIME_UNIT.fullmatch(name.casefold()):
        return "time"
    return re.sub(r"[\W_]", "", _BRACKETED.sub("", name).casefold())


def unit(name: str) -> str:
    """The unit that a column's name gives, or nothing."""
    if match := _TIME_UNIT.fullmatch(name.casefold()):
        return match[1]
    if name.casefold() == "millis":
        return "ms"
    found: list[str] = _BRACKETED.findall(name)
    return found[-1].strip() if found else ""


def time_unit(word: str) -> str:
    """The symbol for a unit of time however it is spelled, or nothing."""
    word = word.casefold().strip("()[] ")
    return next((symbol for symbol, words in _TIME_UNITS.items() if re.fullmatch(words, word)), "")


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The names that are this one, or else fit it as a pattern; case matters only in a tie."""
    if exact := [i for i, name in enumerate(names) if name == pattern]:
        return exact
    wanted, plain = folded(pattern), [folded(name) for name in names]
    same = [i for i, name in enumerate(plain) if name == wanted]
    return same or [i for i, name in enumerate(plain) if fnmatchcase(name, wanted)]


def picked(pattern: str, nodes: Sequence[str]) -> list[int]:
    """As `matching`, but a node called `device:probe` also goes by either half."""
    devices, probes = ([name.rpartition(":")[half] for name in nodes] for half in (0, 2))
    return matching(pattern, nodes) or matching(pattern, probes) or matching(pattern, devices)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def whole(ids: Sequence[str]) -> list[str]:
    """7 for the id 7.0, as a column of floats writes it, unless there is also a 7.5."""
    plain = []
    for name in ids:
        if _FLOAT.fullmatch(name):
            value = float(name.replace(",", "."))
            if not value.is_integer():
                return list(ids)
            name = str(int(value))
        plain.append(name)
    return plain if len(set(plain)) == len(set(ids)) else list(ids)


def natural(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts 2 before 10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part) if i % 2 else 0, part) for i, part in enumerate(parts)], name


def node_ids(names: Iterable[str]) -> tuple[str, ...]:
    """Make each name one level of an MQTT topic, and keep them apart."""
    names = list(names)
    taken = {name for name in names if name == _topic_level(name)}
    shorter = _abridged(names)
    ids, serial = [], 1
    for name in names:
        safe = _topic_level(shorter.get(name, name))
        while safe != name and safe in taken:
            serial += 1
            safe = _topic_level(shorter.get(name, name), f"~{serial}")
        taken.add(safe)
        ids.append(safe)
    return tuple(ids)


def _abridged(names: list[str]) -> dict[str, str]:
    """Long names that would be cut to the same start lose their middle instead."""
    alike: dict[bytes, list[str]] = {}
    for name in names:
        if len(encoded := name.encode(errors="replace")) > MAX_ID_BYTES:
            alike.setdefault(encoded[:MAX_ID_BYTES], []).append(name)
    shorter: dict[str, str] = {}
    for group in (group for group in alike.values() if len(group) > 1):
        shared = commonprefix(group)  # noqa: RUF071
        # From the start of the word in which they differ, if that is near.
        word = re.split(r"[\W_]", shared[-_NAME_END:])[-1]
        start = len(shared) - len(word if word.isascii() else word[-_NAME_START:])
        shorter |= {name: f"{name[:_NAME_START]}…{name[start:]}" for name in group}
    return shorter


def as_text(name: str) -> str:
    """A name for a CSV cell, with the apostrophe that keeps a spreadsheet from running it."""
    return "'" + name if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def quoted(word: str) -> str:
    """A flag's value, to be pasted into a shell."""
    return "'" + word.replace("'", "'\\''") + "'"


def _topic_level(name: str, suffix: str = "") -> str:
    safe = "".join(
        "_" if c in "/+#" or unicodedata.category(c) in _SURROGATE_OR_CONTROL else c
        for c in name[: MAX_ID_BYTES + 1]
    )
    return (safe.encode()[: MAX_ID_BYTES - len(suffix)].decode(errors="ignore") or "_") + suffix
