"""What a replay in blocks has shown of lags between the nodes."""

from fusion.core.bits import ALIGNED, Bits
from nodes.recordings.recording import Recording

_SEEN_APART = 2  # slots; rounding alone moves blocks by one


class LagNotes:
    def __init__(self, recording: Recording, *, aligning: bool) -> None:
        self._recording, self._aligning = recording, aligning
        self._misaligned = False
        self._moves: dict[str, int] = {}

    def see(self, bits: Bits) -> None:
        self._misaligned |= bits.misalignment != ALIGNED
        if self._aligning:
            self._moves.update((block.node, block.moved) for block in bits.blocks or ())

    def notes(self) -> list[str]:
        if not self._aligning:
            lagging = "Some nodes lag the others. If their clocks are apart, give --align SLOTS."
            return [lagging] if self._misaligned else []
        moves = self._moves.values()
        if (apart := max(moves, default=0) - min(moves, default=0)) < _SEEN_APART:
            return ["--align found no lag between the nodes."]
        notes = [f"At the end the clocks were {apart:,} slots apart."]
        if not self._recording.reference_name:
            notes.append(
                "The reference is the mean of the readings as they lie, which those lags blur; "
                "name the truth with --reference."
            )
        return notes
