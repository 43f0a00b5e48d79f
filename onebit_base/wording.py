"""Long lists of names, cut short for a message."""

from collections.abc import Iterable


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def some(ids: Iterable[str]) -> str:
    """The first few, quoted, since an id may hold commas and spaces."""
    return listing(map(repr, ids), 10)
