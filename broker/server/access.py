"""What each kind of client may read and write, as lines of mosquitto's ACL."""

from collections.abc import Iterable

from broker.discovery import ANNOUNCEMENTS, BIRTH, Discovery
from broker.topics import Topics
from onebit_base.errors import InputError

ANY_ID = "+"


def node_rights(topics: Topics, ids: Iterable[str]) -> list[str]:
    return [
        line
        for name in ids
        for line in _rights(
            [topics.threshold(name)],
            [topics.bit(name), topics.node_status(name), topics.block(name)],
        )
    ]


def gateway_rights(topics: Topics, names: Iterable[str]) -> list[str]:
    return [
        line
        for name in names
        for line in _rights([topics.thresholds(name)], [topics.bits(name), topics.members(name)])
    ]


def fleet_rights(topics: Topics, ids: Iterable[str], *, gateways: bool) -> list[str]:
    """A simulated fleet also tells the truth that it plays."""
    speak = gateway_rights if gateways else node_rights
    written = [topics.reference, topics.references]
    if gateways:  # blocks pass through no gateway, and a gateway may speak for any id in any case
        written.append(topics.block(ANY_ID))
    return [*_rights([], written), *speak(topics, ids)]


def bridge_rights(topics: Topics, ids: Iterable[str], filters: Iterable[str]) -> list[str]:
    """A bridge reads the sensors' own topics. `grants` knows them by their place in the middle."""
    truth = _rights([], [topics.reference, topics.references])
    return [*truth, *_rights(list(filters), []), *node_rights(topics, ids)]


def homeassistant_rights(topics: Topics) -> list[str]:
    return _rights([topics.status, Discovery(topics).state("+"), ANNOUNCEMENTS], [BIRTH])


def device_rights(filters: Iterable[str]) -> list[str]:
    """For topics outside any network, such as zigbee2mqtt's."""
    return [f"topic readwrite {name}" for name in filters]


def centre_rights(topics: Topics, reference: str) -> list[str]:
    heard = (topics.bit, topics.node_status, topics.block, topics.bits, topics.members)
    told = (topics.threshold(ANY_ID), topics.thresholds(ANY_ID), topics.estimate, topics.estimates)
    own, discovery = [topics.status, topics.claim], Discovery(topics)
    return _rights(
        [*(topic(ANY_ID) for topic in heard), reference, topics.references, *own, BIRTH],
        [*told, *own, discovery.config("+"), discovery.state("+")],
    )


def reference_rights(topics: Topics, topic: str) -> list[str]:
    return _rights([], [topic, topics.references])


def viewer_rights(topics: Topics) -> list[str]:
    return _rights([f"{topics.prefix}/#"], [])


def _rights(read: list[str], write: list[str]) -> list[str]:
    for topic in read + write:
        if topic != topic.strip(" "):  # mosquitto would trim it, and so grant another topic
            raise InputError(
                f"mqtt.prefix, reference.topic: an ACL cannot hold {topic!r}, for its outer spaces"
            )
    return [*(f"topic read {name}" for name in read), *(f"topic write {name}" for name in write)]
