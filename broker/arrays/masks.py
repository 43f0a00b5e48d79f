"""Signs as two bit masks: who sent a bit, and then the bits. The first node is the lowest bit."""

import numpy as np
from numpy.typing import NDArray


def pack_signs(signs: NDArray[np.int8]) -> bytes:
    present = np.packbits(signs, bitorder="little")  # any sign but 0 packs as a 1
    return present.tobytes() + np.packbits(signs > 0, bitorder="little").tobytes()


def unpack_signs(masks: bytes, count: int) -> NDArray[np.int8]:
    bits = np.unpackbits(np.frombuffer(masks, np.uint8), bitorder="little").view(np.int8)
    present, high = bits[:count], bits[4 * len(masks) :][:count]
    signs: NDArray[np.int8] = present * (high + high) - present
    return signs
