"""`onebit credentials`."""

import sys
from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated

import typer

from broker.server import access
from broker.server.accounts import add_account, list_accounts, remove_account
from broker.server.grants import Grant, grants
from broker.topics import check_id
from nodes.bridge.availability import status_filters
from nodes.bridge.readings import check_filter
from nodes.bridge.uplinks import SERVERS
from onebit.cli.common import Config
from onebit.settings import Settings, load_settings
from onebit_base.errors import InputError, blaming


class Role(StrEnum):
    NODE = auto()
    GATEWAY = auto()
    CENTRE = auto()
    FLEET = auto()
    REFERENCE = auto()
    VIEWER = auto()
    BRIDGE = auto()
    HOMEASSISTANT = auto()
    DEVICE = auto()


def credentials(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The login, and by default the id.")
    ] = None,
    config: Config = None,
    role: Annotated[Role, typer.Option(help="What the account may do.")] = Role.NODE,
    ids: Annotated[
        list[str] | None,
        typer.Option(
            "--id",
            metavar="ID",
            help="A node or gateway that it speaks for. Repeat it for a bridge; + means any.",
        ),
    ] = None,
    filters: Annotated[
        list[str] | None,
        typer.Option(
            "--topic",
            metavar="FILTER",
            help="Others' topics: a bridge may read them, and a device or Home Assistant write.",
        ),
    ] = None,
    password_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            readable=False,
            help="Take the password from this file, or if it is missing, save a new one there.",
        ),
    ] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Give it a new password.")] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Delete the account.")] = False,
    show: Annotated[bool, typer.Option("--list", help="Show the accounts, or just NAME.")] = False,
) -> None:
    """Add an account to the broker, and print its new password."""
    settings = load_settings(config)
    if not (folder := settings.broker.credentials):
        raise InputError(
            "broker.credentials: name the folder that is to hold the accounts. "
            "For `onebit stack`, use the command that it printed"
        )
    if show:
        if ids or filters or password_file or replace or remove:
            raise InputError(
                "--list takes no --id, --topic, --password-file, --replace or --remove"
            )
        _list(folder, name)
        return
    if name is None:
        raise InputError("NAME: give the account's name, or --list")
    if remove:
        if ids or filters or password_file or replace:
            raise InputError("--remove takes no --id, --topic, --password-file or --replace")
        remove_account(folder, name)
        print(f"Removed {name!r}.", file=sys.stderr)
        return
    with blaming("--id"):
        ids = [
            each if each == access.ANY_ID else check_id(each) for each in dict.fromkeys(ids or [])
        ]
    with blaming("--topic"):
        filters = [_check_filter(each) for each in dict.fromkeys(filters or [])]
    rights = _rights(settings, role, name, ids, filters)
    password = add_account(folder, name, rights, password_file, replace=replace)
    where = f"is in {password_file}" if password_file else "is shown only this once"
    added = f"{name!r} is a {role} of {settings.topics.prefix}"
    if role is Role.DEVICE:
        added = f"{name!r} may use {', '.join(filters)}"
    others = [
        f"a {grant.role} of {grant.prefix}"
        for grant in grants(list_accounts(folder)[name])
        if grant.prefix not in ("", settings.topics.prefix)
    ]
    added += f", and still {' and '.join(others)}" if others else ""
    print(f"{added}. Its password {where if password else 'is as before'}.", file=sys.stderr)
    if password and not password_file:
        print(password)


def _list(folder: Path, only: str | None) -> None:
    """A line for each account and network, with tabs between its columns."""
    accounts = list_accounts(folder)
    if only is not None and only not in accounts:
        raise InputError(f"there is no account {only!r} in {folder}")
    if not accounts:
        print(f"There are no accounts in {folder}.", file=sys.stderr)
    for name in accounts if only is None else [only]:
        for prefix, role, ids in grants(accounts[name]) or [Grant("", "no rights", [])]:
            line = "\t".join([name, prefix, role, *ids])
            print(line.encode(errors="backslashreplace").decode())


def _check_filter(text: str) -> str:
    if text != text.strip(" "):
        raise ValueError("an ACL cannot hold outer spaces")
    return check_filter(text)


def _rights(
    settings: Settings, role: Role, name: str, ids: list[str], filters: list[str]
) -> list[str]:
    if filters and role not in (Role.BRIDGE, Role.HOMEASSISTANT, Role.DEVICE):
        raise InputError("--topic: it is for the roles bridge, homeassistant and device")
    topics = settings.topics
    reference = settings.reference.topic or topics.reference
    match role:
        case Role.NODE:
            return access.node_rights(topics, ids or [name])
        case Role.GATEWAY:
            return access.gateway_rights(topics, ids or [name])
        case Role.FLEET:
            gateways = bool(settings.simulation.gateways)
            return access.fleet_rights(topics, ids or _simulated(settings), gateways=gateways)
        case Role.BRIDGE:
            return access.bridge_rights(topics, ids or [access.ANY_ID], _sources(settings, filters))
        case _ if ids:
            raise InputError(f"--id: a {role} speaks for no ids")
        case Role.CENTRE:
            return access.centre_rights(topics, reference)
        case Role.REFERENCE:
            return access.reference_rights(topics, reference)
        case Role.VIEWER:
            return access.viewer_rights(topics)
        case Role.HOMEASSISTANT:
            return [*access.homeassistant_rights(topics), *access.device_rights(filters)]
        case Role.DEVICE:
            if not filters:
                raise InputError("--topic: give the device's topics, such as 'zigbee2mqtt/#'")
            return access.device_rights(filters)


def _sources(settings: Settings, filters: list[str]) -> list[str]:
    """What a bridge reads on this broker: uplinks, or readings and their sensors' status."""
    own = settings.bridge
    if own.lorawan and not filters:
        return [] if own.mqtt else [own.topic or SERVERS[own.lorawan].topic]
    if not (filters := filters or ([own.topic] if own.topic else [])):
        raise InputError(
            "--topic: give the sensors' topics, or set `bridge.topic` or `bridge.lorawan`. "
            "For serial nodes, use --role node with an --id for each"
        )
    return list(dict.fromkeys(name for each in filters for name in (each, *status_filters(each))))


def _simulated(settings: Settings) -> list[str]:
    """The fleet's nodes, or its gateways."""
    from onebit.settings.scenario import Scenario

    scenario = Scenario(settings)
    return list(scenario.gateways() or scenario.ids)
