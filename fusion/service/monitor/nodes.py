"""Summaries of the node table, which may hold a million nodes."""

from itertools import islice

import numpy as np

from fusion.core.roster import NodeState, NodeTable
from fusion.service.status import MAX_SHOWN


def count_states(table: NodeTable) -> dict[str, int]:
    counts = np.bincount(table.states, minlength=len(NodeState))
    return {state.name.lower(): int(counts[state]) for state in NodeState}


def most_notable(table: NodeTable, search: str = "") -> list[int]:
    """The indices to show, trouble first, among the nodes whose id contains `search`."""
    urgency = np.zeros(len(NodeState), np.int8)
    urgency[[NodeState.FAULTY, NodeState.SILENT, NodeState.OFFLINE, NodeState.LIVE]] = range(4)
    indices, search = np.argsort(urgency[table.states], kind="stable"), search.casefold()
    return list(islice((int(s) for s in indices if search in table.ids[s].casefold()), MAX_SHOWN))
