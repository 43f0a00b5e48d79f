"""Reads an account's ACL lines back as what it may do on each network.

The topics alone say which network a line serves, so mosquitto's own format needs no additions.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_LINE = re.compile(
    r"topic (?:read|write) (?P<prefix>.+?)/(?:"
    r"(?P<kind>node|gateway)/(?P<id>[^/]+)/(?:bits?|thresholds?|status|block|members)"
    r"|(?P<leaf>estimates?|references?|status|claim|homeassistant/\+|#))"
)
_BEFORE_OTHERS_TOPICS = ("gateway/+/members", "homeassistant/+")
_DISCOVERY = re.compile(r"topic (?:read|write) homeassistant/(status|sensor/[^/]+/\+/config)")


class Grant(NamedTuple):
    prefix: str
    role: str
    ids: list[str]


def networks(rights: Sequence[str]) -> list[str | None]:
    """The prefix that each line serves; None for a line that we would not have written."""
    found = [match["prefix"] if (match := _LINE.fullmatch(line)) else None for line in rights]
    # `reference.topic` can be any topic, and is known by its position: after the centre's right to
    # the gateways' members, or before the right to the blocks' references. Home Assistant's
    # topics follow a line of their network too.
    for index in range(1, len(rights)):
        before, line = rights[index - 1], rights[index]
        anchors = (f"topic read {found[index - 1]}/{leaf}" for leaf in _BEFORE_OTHERS_TOPICS)
        if before in anchors or _DISCOVERY.fullmatch(line):
            found[index] = found[index - 1]
        elif line == f"topic write {found[index]}/references":
            found[index - 1] = found[index]
    for start, end in _bridged(rights):
        found[start:end] = [found[end]] * (end - start)
    return found


def _bridged(rights: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Where a bridge's rights to the sensors' topics lie: between its references and its nodes."""
    for start, before in enumerate(rights, 1):
        if not (match := re.fullmatch(r"topic write (.+)/references", before)):
            continue
        nodes = re.compile(rf"topic read {re.escape(match[1])}/node/[^/]+/threshold")
        for end in range(start, len(rights)):
            if nodes.fullmatch(rights[end]):
                if end > start:
                    yield start, end
                break
            if not rights[end].startswith("topic read "):
                break


def merged(old: Sequence[str], new: Sequence[str]) -> list[str]:
    """`new` takes the place of the rights on its own network, and leaves the others."""
    replaced = set(networks(new)) - {None}
    lines = zip(old, networks(old), strict=True)
    kept = [line for line, at in lines if at not in replaced and (at or line not in new)]
    return [*kept, *new]


def grants(rights: Sequence[str]) -> list[Grant]:
    """One for each network, and one for each line that fits no role."""
    lines: dict[str | None, list[str]] = {}
    for line, prefix in zip(rights, networks(rights), strict=True):
        lines.setdefault(prefix, []).append(line)
    known = [_grant(prefix, own) for prefix, own in lines.items() if prefix]
    return known + [Grant("", line, []) for line in lines.get(None, [])]


def _grant(prefix: str, rights: Sequence[str]) -> Grant:
    matches = [match for match in map(_LINE.fullmatch, rights) if match]
    matches = [match for match in matches if match["prefix"] == prefix]
    leaves, kinds = ({match[group] for match in matches} for group in ("leaf", "kind"))
    if "claim" in leaves:
        return Grant(prefix, "centre", [])
    if "homeassistant/+" in leaves:
        return Grant(prefix, "homeassistant", [])
    kind = next((name for name in ("gateway", "node") if name in kinds), None)
    if kind is None:
        return Grant(prefix, "viewer" if "#" in leaves else "reference", [])
    ids = dict.fromkeys(match["id"] for match in matches if match["kind"] == kind)
    if any(_bridged(rights)):
        return Grant(prefix, "bridge", list(ids))
    return Grant(prefix, "fleet" if "reference" in leaves else kind, list(ids))
