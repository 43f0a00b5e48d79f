"""Whether the nodes measure one thing, judged by their names, units and ranges."""

import re
from collections.abc import Iterable, Sequence
from os.path import commonprefix

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.tables import names
from nodes.recordings.tables.cells import shown
from onebit_base.wording import listing

# Each quantity's words in a name, and its units.
_QUANTITIES = {
    "temperature": (r"te?mp(erat\w*|[cf])?", r"[°º*]?[cf]|deg(rees?)?[cf]|celsius|k"),
    "humidity": (r"hum(id\w*|i|edad)?|rh|\w*feucht\w*", r"%rh"),
    "pressure": (r"press?(ure|ion)?|baro\w*|\w*druck", r"[hk]?pa|m?bar|psi|inhg|mmhg"),
    "voltage": (r"volt\w*|v?batt?v?|batter\w+|vcc|vdd|spannung", r"m?v|volts?"),
    "light": (r"lux|light|illuminance", r"lu?x"),
    "gas": (r"e?co2|t?voc", r"pp[mb]"),
    "signal": (r"rssi|snr|lqi|linkquality", r"dbm"),
    "dew point": (r"dew(point)?|taupunkt", "(?!)"),
    "moisture": (r"moist(ure)?|vwc", "(?!)"),
    "power": (r"power|watts?", r"[mk]?w"),
    "position": (r"lat(itude)?|lon(gitude)?|altitude|elevation", "(?!)"),
}
_WORD = re.compile(r"(?i:e?co2)|[A-Z]?[a-zß-ÿ]+|[A-Z]+(?![a-z])")
_LETTERS = {"t": "temperature", "h": "humidity"}


def named(name: str) -> str:
    """The quantity in a name. The last one counts: `temp_sensor_battery` is a battery."""
    if re.fullmatch(r"[th]_?\d+", name.lower()):
        return _LETTERS[name[0].lower()]
    found = [q for word in _WORD.findall(name) if (q := meant(word))]
    return "dew point" if "dew point" in found else found[-1] if found else ""


def family(name: str) -> str:
    """What probes of one kind share: the quantity in their names, or the name less its number."""
    return named(name) or re.sub(r"\d+|(?<=[\W_])[a-z]$", "", name.casefold())


def meant(word: str) -> str:
    return next((q for q, (w, _) in _QUANTITIES.items() if re.fullmatch(w, word.lower())), "")


def unlike(nodes: Sequence[str], units: Sequence[str], values: NDArray[np.float64]) -> list[str]:
    """For each node, what it measures, or else how much it reads. Alike nodes get one label."""
    given = np.sort(values, axis=0)  # gaps sort last
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    low, middle, high = (given[counts * n // 10, np.arange(len(nodes))] for n in (1, 5, 9))
    written, units = units, [re.sub(r"[\s°º*]|deg(rees?)?", "", unit.lower()) for unit in units]
    labels = [
        named(node) or next((q for q, (_, u) in _QUANTITIES.items() if re.fullmatch(u, unit)), "")
        for node, unit in zip(nodes, units, strict=True)
    ]
    if len(set(units) - {""}) > max(1, len(set(labels) - {""})):
        return [f"in {written[units.index(unit)] or 'no unit'}" for unit in units]
    known = np.array(list(map(bool, labels)))
    if known.any() and not known.all():
        # A node without a telling name belongs with those whose range it shares.
        for i in np.flatnonzero(~known):
            near = known & (np.abs(middle - middle[i]) <= high - low + np.abs(middle) / 5)
            labels[i] = labels[int(near.argmax())] if near.any() else "others"
    if len(set(labels)) > 1:
        return labels
    if np.ptp(middle) <= max(3 * np.median(high - low), np.abs(middle).max() / 3):
        return labels
    levels = np.sort(middle)
    upper = middle > levels[np.diff(levels).argmax()]
    sides = [f"about {np.median(middle[upper == side]):.4g}" for side in (False, True)]
    return [sides[side] for side in upper.tolist()]


def choices(
    nodes: Sequence[str], labels: Sequence[str], flag: str, rest: Iterable[str] | None
) -> dict[str, str]:
    """Each group of nodes in words, with the flags that pick it and nothing of the `rest`."""
    everything = [] if rest is None else [*nodes, *rest]
    groups: dict[str, list[str]] = {}
    for node, label in zip(nodes, labels, strict=True):
        groups.setdefault(label, []).append(node)
    return {
        f"{label} ({listing(map(shown, group), 3)})": " ".join(
            f"{flag} {names.quoted(pattern)}" for pattern in _patterns(group, everything)
        )
        for label, group in groups.items()
    }


def _patterns(group: list[str], everything: list[str]) -> list[str]:
    start, end = commonprefix(group), commonprefix([name[::-1] for name in group])[::-1]  # noqa: RUF071
    tries = [f"{start}*", f"*{end}", *(f"*{word}*" for word in _WORD.findall(group[0]))]
    for pattern in tries if len(group) > 1 and not group[0].startswith("#") else ():
        if {everything[i] for i in names.matching(pattern, everything)} == set(group):
            return [pattern]
    return list(dict.fromkeys(group))
