"""The Prometheus metrics, read from the status at each scrape. A stale value is left out."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fusion.core.roster import NodeState
from fusion.estimators.protocol import NO_ESTIMATE
from fusion.estimators.settling import Cause
from fusion.service.monitor.nodes import count_states, most_notable
from fusion.service.status import MAX_SHOWN, Status

# In seconds: from a small network's solve to that of a million nodes.
_SOLVE_BUCKETS = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)


class Metrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.solve_duration = Histogram(
            "onebit_solve_duration_seconds",
            "Time that the estimator took for a slot.",
            ["network"],
            buckets=_SOLVE_BUCKETS,
            registry=self._registry,
        ).labels(status.network)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._service()
        yield from self._estimate()
        yield from self._nodes()

    def _service(self) -> Iterator[Metric]:
        status, counter, gauge = self._status, self._counter, self._gauge
        yield gauge("broker_connected", "1 while connected to the broker.", status.connected)
        yield gauge("slot_period_seconds", "The configured period of a slot.", status.period)
        yield gauge("estimate_delay_seconds", "The longest wait for a slot's bits.", status.delay)
        yield gauge("warming_up", "1 until the first blocks are due.", status.warming_up)
        yield counter("shed_slots", "Slots left out by an overloaded centre.", status.shed_slots)
        yield counter("slots", "Slots closed.", status.slots)
        yield counter("empty_slots", "Slots without a usable bit.", status.empty_slots)
        yield counter("saturated_slots", "Slots bounded on one side only.", status.saturated_slots)
        yield counter("unsettled_slots", "Estimates not to be acted on.", status.unsettled_slots)
        yield counter("solver_failures", "Slots that the solver failed on.", status.solver_failures)
        yield gauge("solver_failed", "1 if it failed on the latest slot.", status.solver_failed)
        yield counter("write_failures", "Failed writes to a file.", status.write_failures)
        bits = {str(outcome): count for outcome, count in status.bits.items()}
        yield counter("bits", "Bits received.", bits, "outcome")
        blocks = {str(outcome): count for outcome, count in status.blocks.items()}
        yield counter("blocks", "Blocks received.", blocks, "outcome")
        yield counter("dropped_messages", "Other messages refused.", status.dropped, "kind")

    def _estimate(self) -> Iterator[Metric]:
        status, gauge, accuracy = self._status, self._gauge, self._status.accuracy
        yield self._counter("squared_error", "Sum of squared errors.", accuracy.squared_error)
        yield self._counter(
            "squared_reference", "Sum of squared references.", accuracy.squared_reference
        )
        if latest := status.latest:
            yield gauge("last_estimate_timestamp_seconds", "When it was published.", latest.time)
        if not (current := status.current):
            return
        estimate = current.estimate
        yield gauge("estimate", "The latest estimate.", estimate.value)
        yield gauge("estimate_std", "Its standard deviation.", estimate.std)
        yield gauge("estimate_nodes", "The bits that it used.", estimate.nodes)
        yield gauge("estimate_saturated", "1 if bounded on one side only.", estimate.saturated)
        yield gauge("estimate_settled", "1 if it can be acted on.", estimate.settled)
        causes = {
            str(cause): cause == estimate.cause for cause in Cause if cause != NO_ESTIMATE.cause
        }
        yield gauge("estimate_unsettled", "1 for the cause why it cannot.", causes, "cause")
        if score := accuracy.score():
            yield gauge("reference", "The latest reference.", accuracy.latest_reference)
            yield gauge("nmse", "Normalized mean squared error over the window.", score.nmse)
            yield gauge("rmse", "Root mean squared error over the window.", score.rmse)

    def _nodes(self) -> Iterator[Metric]:
        table, gauge = self._status.known_nodes, self._gauge
        yield gauge("nodes", "Known nodes.", count_states(table), "state")
        indices = most_notable(table)
        unheard = (table.states == NodeState.SILENT) | (table.states == NodeState.OFFLINE)
        readings = np.where(unheard, np.nan, table.readings)
        for name, text, values in (
            ("node_answer_ratio", "Share of recent slots answered.", table.answer_rates),
            ("node_offset", "The learned offset.", table.offsets),
            ("node_reading", "The newest recovered reading.", readings),
            ("node_clock_error_seconds", "How far its clock is ahead.", table.clock_errors),
            ("node_silent", "1 while it is silent or offline.", unheard),
            ("node_faulty", "1 while its bits are not used.", table.states == NodeState.FAULTY),
        ):
            if values is not None:
                known = {
                    table.ids[s]: float(values[s]) for s in indices if not math.isnan(values[s])
                }
                yield gauge(name, text, known, "node")
        flagged = GaugeMetricFamily("onebit_node_flagged_timestamp_seconds", "When, and why.")
        for node, flag in islice(self._status.flags.items(), MAX_SHOWN):
            labels = {"network": self._status.network, "node": node, "reason": flag.reason}
            flagged.add_sample(flagged.name, labels, flag.since)
        yield flagged

    def _counter(
        self, name: str, text: str, value: float | Mapping[str, float], label: str = ""
    ) -> Metric:
        return self._fill(CounterMetricFamily(f"onebit_{name}", text), value, label, "_total")

    def _gauge(
        self, name: str, text: str, value: float | Mapping[str, float] | None, label: str = ""
    ) -> Metric:
        return self._fill(GaugeMetricFamily(f"onebit_{name}", text), value, label)

    def _fill(
        self, metric: Metric, value: float | Mapping[str, float] | None, label: str, end: str = ""
    ) -> Metric:
        network = {"network": self._status.network}
        if isinstance(value, Mapping):
            for key, number in value.items():
                metric.add_sample(metric.name + end, {**network, label: key}, number)
        elif value is not None:
            metric.add_sample(metric.name + end, network, float(value))
        return metric
