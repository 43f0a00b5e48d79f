"""A centre's page and metrics for slots and nodes that a test sets, without a broker."""

import time
from types import SimpleNamespace

import numpy as np

from broker.settings import Address
from broker.topics import Topics
from fusion.core.accuracy import Accuracy
from fusion.core.bits import Bits
from fusion.core.roster import NodeTable
from fusion.estimators.protocol import Estimates
from fusion.service.monitor.routes import routes
from fusion.service.monitor.web import serve
from fusion.service.outputs import Outputs
from fusion.service.status import Status


class Staged:
    def __init__(self, lab, ids, block=None):
        count = len(ids)
        nodes = NodeTable(ids, np.zeros(count, np.int8), np.ones(count), None, np.full(count, 21.0))
        accuracy = Accuracy(100)
        self.status = Status("lab", "track", "°C", 1, block, 1, {}, {}, {}, accuracy, nodes)
        self.status.connected = True
        self._outputs = Outputs(self.status, Topics(lab.prefix))
        self._outputs.connection = SimpleNamespace(publish_all=list)
        address = Address("127.0.0.1", lab.http_port)
        lab.stack.enter_context(serve(address, routes(self.status, self._outputs.metrics)))

    def send(self, found, thresholds, signs):
        """`found` is one `Estimate`, or the `Estimates` of as many slots as there are rows."""
        first = self.status.slots
        if not isinstance(found, Estimates):
            found = Estimates.of([found], first)
        rows = np.array(thresholds, float, ndmin=2), np.array(signs, np.int8, ndmin=2)
        bits = Bits(first, self.status.nodes.ids, *rows, len(found.values), period=1)
        self._outputs.send(bits, found, time.monotonic(), 0)
