"""Advice that works: before a flag is advised, the files are read with it."""

import shlex
from collections.abc import Callable, Iterable

from nodes.recordings.options import RecordingOptions
from onebit_base.errors import InputError

_MOST_STEPS = 3  # refusals in a row that are followed, since a file may leave several things open
_ADDING = ("missing", "where")  # these join what the user gave, and the others replace it


class UnclearError(InputError):
    """A refusal that flags may settle. Its own message names the problem alone."""

    def __init__(self, problem: str, remedies: Iterable[str], wording: str = "; give {}") -> None:
        """Each remedy is flags as a user types them. Those that work go into the `wording`."""
        super().__init__(problem)
        self.remedies = list(dict.fromkeys(remedies))
        self.wording = wording


class Adviser:
    def __init__(self, is_sound: Callable[[RecordingOptions], bool], trials: int) -> None:
        """`is_sound` reads the files, and may refuse them. It is called at most `trials` times."""
        self._is_sound, self._trials = is_sound, trials
        self._obstacle: InputError | None = None

    def advised(self, error: UnclearError, options: RecordingOptions) -> InputError:
        working, untried = self._sift(error, options, _MOST_STEPS)
        message = str(error)
        if working:
            message += error.wording.replace("{}", " or ".join(working))
        if untried:
            message += f"; not tried on these files, but it may be {' or '.join(untried)}"
        if self._obstacle and not working and not untried:
            message += f". Past that: {self._obstacle}"
        return InputError(message)

    def _sift(
        self, error: UnclearError, options: RecordingOptions, steps: int
    ) -> tuple[list[str], list[str]]:
        """The remedies that work, and those for which no trial was left."""
        working, untried = [], []
        for remedy in error.remedies:
            if self._trials <= 0:
                untried.append(remedy)
            elif flags := self._completed(remedy, error, options, steps):
                working.append(flags)
        return working, untried

    def _completed(
        self, remedy: str, error: UnclearError, options: RecordingOptions, steps: int
    ) -> str | None:
        """The remedy, with any flag that it leaves no choice about. None if it leads nowhere."""
        self._trials -= 1
        options = with_flags(options, remedy)
        try:
            return remedy if self._is_sound(options) else None
        except UnclearError as following:
            if steps == 1 or str(following) == str(error):
                return None
            # Another value for the same flag would not complete the remedy, but take it back.
            given = set(shlex.split(remedy)[::2]) - {f"--{name}" for name in _ADDING}
            following.remedies = [r for r in following.remedies if r.split()[0] not in given]
            working, untried = self._sift(following, options, steps - 1)
            if len(working) == 1 and not untried:
                return f"{remedy} {working[0]}"
            return remedy if working or untried else None
        except InputError as obstacle:
            self._obstacle = self._obstacle or obstacle
            return None


def with_flags(options: RecordingOptions, flags: str) -> RecordingOptions:
    words = shlex.split(flags)
    values = {name: getattr(options, name) for name in RecordingOptions.model_fields}
    changes: dict[str, object] = {}
    for flag, word in zip(words[::2], words[1::2], strict=True):
        name = flag.removeprefix("--").replace("-", "_")
        if isinstance(values[name], tuple):
            if name not in changes and name not in _ADDING:
                values[name] = ()
            changes[name] = values[name] = (*values[name], word)
        else:
            changes[name] = word
    return RecordingOptions.model_validate(values | changes)
