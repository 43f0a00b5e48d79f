"""A folder with mosquitto's password file and ACL, changed one account at a time.

- Changes queue on a lock, and each file is replaced in one step.
- Both files are written in full before either is replaced, so a full disk changes nothing.
- Lines that belong to others, hand-written ones too, are kept.
"""

import base64
import contextlib
import hashlib
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from broker.server.grants import merged, networks
from broker.settings import read_password_file
from broker.topics import check_id
from onebit_base.errors import InputError, blaming, file_errors

PASSWORDS = "passwords"
ACL = "acl"

_ROUNDS = 1000  # as mosquitto_passwd: the broker hashes on its only thread, at every connect
_BLANKS = " \t\r"


def add_account(
    folder: Path,
    name: str,
    rights: Sequence[str],
    password_file: Path | None = None,
    *,
    replace: bool = False,
) -> str | None:
    """Gives the password: that in `password_file`, or else a new one, which is saved there.

    An account that exists keeps its rights on other networks, and takes a new password only with
    `replace`. It joins a further network without its password being given, which is then None.
    """
    _check_name(name)
    with _locked(folder):
        known = password_file is not None and os.path.lexists(password_file)
        password = _given(password_file) if password_file and known else secrets.token_urlsafe(24)
        logins, acl = _read(folder / PASSWORDS), _read(folder / ACL)
        old = next((line for line in logins if line.startswith(f"{name}:")), None)
        had = _rights_by_user(acl).get(name, [])
        new_acl = [*_without_rights(acl, name), "", f"user {name}", *merged(had, rights)]
        rejoins = (set(networks(had)) & set(networks(rights))) - {None}
        if old and not (replace or password_file or rejoins):
            _replace({folder / ACL: new_acl})
            return None
        if old and not (replace or _is_password(password, old)):
            raise InputError(
                f"the account {name!r} exists with another password; --replace overwrites it"
            )
        if password_file and not known:
            with file_errors(f"--password-file: cannot write {password_file}"):
                password_file.parent.mkdir(0o700, parents=True, exist_ok=True)
                _replace({password_file: [password]})
        login = f"{name}:{_hash(password, secrets.token_bytes(12), _ROUNDS)}"
        _replace(
            {folder / ACL: new_acl, folder / PASSWORDS: [*_without_login(logins, name), login]}
        )
    return password


def remove_account(folder: Path, name: str) -> None:
    _check_name(name)
    with _locked(folder):
        logins, acl = _read(folder / PASSWORDS), _read(folder / ACL)
        others, other_rights = _without_login(logins, name), _without_rights(acl, name)
        if others == logins and f"user {name}" not in acl:
            raise InputError(f"there is no account {name!r} in {folder}")
        _replace({folder / PASSWORDS: others, folder / ACL: other_rights})


def list_accounts(folder: Path) -> dict[str, list[str]]:
    """Each account's rights."""
    with file_errors(f"broker.credentials: cannot use {folder}"):
        logins, rights = _read(folder / PASSWORDS), _rights_by_user(_read(folder / ACL))
    names = (line.partition(":")[0] for line in logins if ":" in line)
    return {name: rights.get(name, []) for name in sorted(names)}


def _check_name(name: str) -> None:
    with blaming("NAME"):
        check_id(name)
    if ":" in name or name != name.strip(" "):
        raise InputError(
            f"NAME: a login cannot hold a colon or outer spaces. Choose another, and give the "
            f"node's id with --id {name!r}"
        )


def _hash(password: str, salt: bytes, rounds: int) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds)
    return f"$7${rounds}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _is_password(password: str, login: str) -> bool:
    stored = login.partition(":")[2].strip(_BLANKS)
    try:
        _, _, rounds, salt, _ = stored.split("$")
        return _hash(password, base64.b64decode(salt), int(rounds)) == stored
    except (ValueError, OverflowError):
        return False


def _given(path: Path) -> str:
    password = read_password_file(path, "--password-file")
    if not (password.isprintable() and 0 < len(password) <= 1024):
        raise InputError(f"--password-file: {path} must hold one line, of 1 to 1024 characters")
    return password


def _without_login(logins: Sequence[str], name: str) -> list[str]:
    return [line for line in logins if not line.startswith(f"{name}:")]


def _owners(acl: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Each line, after the account that it belongs to, if any."""
    user = None
    for line in acl:
        word, _, rest = line.strip(_BLANKS).partition(" ")
        if word == "user":
            user = rest.strip(_BLANKS)
        yield user if word in ("user", "topic") else None, line


def _rights_by_user(acl: Sequence[str]) -> dict[str, list[str]]:
    rights: dict[str, list[str]] = {}
    for user, line in _owners(acl):
        if user is not None and (right := line.strip(_BLANKS)).startswith("topic"):
            rights.setdefault(user, []).append(right)
    return rights


def _without_rights(acl: Sequence[str], name: str) -> list[str]:
    kept: list[str] = []
    for user, line in _owners(acl):
        if user != name and (line or (kept and kept[-1])):
            kept.append(line)
    return kept[:-1] if kept[-1:] == [""] else kept


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import fcntl  # not on Windows, where the rest of this package still serves a node

    with file_errors(f"broker.credentials: cannot use {folder}"):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield
            os.fsync(handle)
        finally:
            os.close(handle)


def _read(path: Path) -> list[str]:
    try:
        text = path.read_text("utf-8", "surrogateescape").rstrip("\n")
    except FileNotFoundError:
        return []
    return text.split("\n") if text else []


def _replace(files: Mapping[Path, Sequence[str]]) -> None:
    drafts = {path: path.with_name(f".{path.name}.part") for path in files}
    try:
        for path, lines in files.items():
            _write_draft(drafts[path], path, "\n".join(lines).lstrip("\n") + "\n")
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _write_draft(draft: Path, path: Path, text: str) -> None:
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        model = (path if path.exists() else path.parent).stat()
        # After sudo, the file must still be readable by the user whose folder it is in.
        with contextlib.suppress(PermissionError):
            os.fchown(file.fileno(), model.st_uid, model.st_gid)
        if path.exists():
            os.fchmod(file.fileno(), model.st_mode & 0o777)
        file.write(text.encode("utf-8", "surrogateescape"))
        file.flush()
        os.fsync(file.fileno())
