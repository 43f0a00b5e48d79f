"""WAV files and matrices read as the table of the same numbers does."""

import io
import struct
import wave
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

from nodes.recordings.formats import packed
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from onebit_base.errors import InputError

GRID = np.random.default_rng(0).integers(-3000, 3000, (40, 3)).astype(float)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def npy(values):
    return saved(lambda file: np.save(file, values))


def mat(compressed=True, version="5", **variables):
    return saved(lambda file: savemat(file, variables, do_compression=compressed, format=version))


def wav(values, dtype="i2", rate=8000):
    return saved(lambda file: wavfile.write(file, rate, values.astype(dtype)))


def three_bytes(values):
    return b"".join(int(v).to_bytes(3, "little", signed=True) for v in values.flat)


def wav_24(file):
    with wave.open(file, "wb") as sound:
        sound.setparams((3, 3, 8000, 0, "NONE", ""))
        sound.writeframes(three_bytes(GRID))


def extensible(samples, container, valid):
    frame = 3 * container // 8
    layout = struct.pack(
        "<HHIIHHHHI", 0xFFFE, 3, 8000, 8000 * frame, frame, container, 22, valid, 0
    )
    layout += bytes.fromhex("0100000000001000800000aa00389b71")
    chunks = {b"bext": b"odd", b"fmt ": layout, b"data": samples, b"LIST": b"INFO"}
    body = b"".join(
        name + struct.pack("<I", len(data)) + data + b"\0" * (len(data) % 2)
        for name, data in chunks.items()
    )
    return b"RIFF" + struct.pack("<I", 4 + len(body)) + b"WAVE" + body


def patched(content, at, *numbers):
    new = struct.pack(f"<{len(numbers)}I", *numbers)
    return content[:at] + new + content[at + len(new) :]


SOUNDS = {
    "16 bits": wav(GRID),
    "24 bits": saved(wav_24),
    "32 bits": wav(GRID, "i4"),
    "float": wav(GRID, "f4"),
    "double": wav(GRID, "f8"),
    "extensible": extensible(three_bytes(GRID), 24, 24),
    "24 bits in 32": extensible((GRID * 256).astype("<i4").tobytes(), 32, 24),
}
MATRICES = {
    "npy": npy(GRID),
    "npy, big-endian by columns": npy(np.asfortranarray(GRID.astype(">i2"))),
    "npy, nodes by slots": npy(GRID.T),
    "npy, a spare axis": npy(GRID[:, None]),
    "npy, named columns": npy(np.rec.fromarrays(GRID.T, names="a,b,c")),
    "npz": saved(lambda file: np.savez_compressed(file, x=GRID, gain=2)),
    "mat": mat(X=GRID, unit="mV", about={"site": 1}, t=np.arange(40)),
    "mat, plain": mat(False, X=GRID.astype("i2")),
    "mat, version 4": mat(version="4", X=GRID),
    "mat, a vector a node": mat(a=GRID[:, 0], b=GRID[:, 1], c=GRID[:, 2]),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("arrays") / "take"

    def read(content, **options):
        path.write_bytes(content)
        return read_recording([path], RecordingOptions(**options))

    return read


@pytest.mark.parametrize("name", SOUNDS | MATRICES)
def test_reads_as_the_plain_table(read, name):
    recording = read((SOUNDS | MATRICES)[name])
    assert_array_equal(recording.readings, GRID)
    assert_allclose(recording.reference, GRID.mean(axis=1))
    assert_allclose(recording.times, np.arange(40) / (8000 if name in SOUNDS else 1))


@pytest.mark.parametrize("content", [wav(GRID), npy(GRID), mat(X=GRID)], ids=["wav", "npy", "mat"])
def test_the_options_hold(read, content):
    assert read(content, value="2-3").ids == read(content, only="[23]").ids == ("2", "3")
    assert_array_equal(read(content, reference=1).reference, GRID[:, 0])
    assert_array_equal(read(content, reference=1).readings, GRID[:, 1:])
    assert np.isnan(read(content, missing=GRID[0, 0]).readings[0, 0])
    assert np.nanmin(read(content, valid=(0, 3000)).reference) >= 0
    slower = read(content, time="none", period="2ms")
    assert (slower.period, len(slower.times)) == (0.002, 40)


def test_a_longer_period_thins_a_sound_as_it_does_a_table_with_times(read):
    recording = read(wav(GRID), period="0.5ms")
    assert_array_equal(recording.readings, GRID[3::4])
    assert "give way" in recording.notes[0]


def test_a_clipped_sample_is_no_error_code_but_a_matrix_may_hold_one(read):
    loud = np.vstack([GRID, [32767, 0, 0]])
    assert read(wav(loud)).readings[-1, 0] == 32767
    assert np.isnan(read(npy(loud)).readings[-1, 0])


def test_rows_without_readings_stay_slots(read):
    gappy = np.vstack([np.full((2, 3), np.nan), GRID, [np.inf] * 3])
    assert np.isnan(read(npy(gappy)).reference).nonzero()[0].tolist() == [0, 1, 42]


def test_a_matrix_may_have_times_and_nodes_in_its_columns(read):
    timed = np.column_stack([np.arange(40) / 4, GRID])
    with pytest.raises(InputError, match=r"row 1, column 1.*--time 1"):
        read(npy(timed))
    assert read(npy(timed), time=1).period == 0.25
    long = [[slot, node, value] for (slot, node), value in np.ndenumerate(GRID)]
    assert_array_equal(read(mat(X=long), time=1, node=2).readings, GRID)


def test_which_way_a_matrix_lies_is_said_or_asked(read):
    assert "--rows slots" in read(npy(GRID.T)).notes[0]
    with pytest.raises(InputError, match=r"3 rows of 8 numbers.*--rows nodes"):
        read(npy(GRID[:8].T))
    assert_array_equal(read(npy(GRID[:8].T), rows="nodes").readings, GRID[:8])
    assert_array_equal(read(npy(GRID[:8].T), rows="slots").readings, GRID[:8].T)
    text = "".join(f"{n},{','.join(map(str, row))}\n" for n, row in zip("abc", GRID.T, strict=True))
    turned = read(text.encode(), rows="nodes")
    assert (turned.ids, turned.readings.tolist()) == (("a", "b", "c"), GRID.tolist())


def test_a_variable_may_give_the_sample_rate(read):
    assert read(mat(X=GRID, Fs=250)).period == 0.004


def test_a_folder_of_single_channels_is_an_array(tmp_path):
    for name, channel in zip(("a.wav", "b.WAV", "c.Wav"), GRID.T, strict=True):
        (tmp_path / name).write_bytes(wav(channel))
    recording = read_recording([tmp_path], RecordingOptions())
    assert (recording.ids, recording.readings.tolist()) == (("a", "b", "c"), GRID.tolist())


def test_two_takes_do_not_overwrite_each_other(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(GRID[:5]))
    (tmp_path / "b.wav").write_bytes(wav(GRID))
    with pytest.raises(InputError, match="both have '1'"):
        read_recording([tmp_path], RecordingOptions())


PLAIN_MAT = mat(False, X=GRID)
REFUSED = {
    "half a sound": (wav(GRID)[:164], "promises 240 bytes of samples, and 120 follow"),
    "a sound that claims gigabytes": (patched(wav(GRID), 40, 2**32 - 1), "promises 4,294,967,295"),
    "a sound that claims too little": (patched(wav(GRID), 40, 0), "promises 0 bytes"),
    "no sample rate": (patched(wav(GRID), 24, 0, 0), "sample rate is 0"),
    "no channels": (patched(wav(GRID), 20, 1), "0 channels in frames of 6 bytes"),
    "too many channels": (patched(wav(GRID), 20, 0xFFFF0001), "65,535 channels"),
    "a sound of no size": (patched(wav(GRID), 4, 0), "whole size as 0 bytes"),
    "compressed sound": (patched(wav(GRID), 20, 0x30007), "MULAW.*PCM or float"),
    "no samples": (wav(GRID[:0]), "no rows"),
    "half a matrix": (npy(GRID)[:500], r"does not fit the shape \(40, 3\)"),
    "a matrix that claims terabytes": (
        npy(GRID).replace(b"3), }" + b" " * 9, b"3" * 10 + b"), }"),
        "limit",
    ),
    "pickles": (npy(np.array([{}], object)), "pickled"),
    "complex numbers": (npy(GRID * 1j), "real numbers"),
    "three axes": (npy(GRID.reshape(10, 4, 3)), r"shape \(10, 4, 3\)"),
    "huge numbers": (npy(GRID * 1e200), "row 1, column 1.*limit"),
    "several matrices": (mat(X=GRID, Y=GRID[:9]), r"X \(40, 3\).*--variable 'X' or --variable 'Y'"),
    "a struct": (mat(s={"X": GRID}), "Structs"),
    "version 7.3": (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "'-v7'"),
    "half a MATLAB file": (mat(X=GRID)[:300], "cut short"),
    "an unknown type of number": (patched(PLAIN_MAT, 176, 200), "damaged"),
    "numbers that claim gigabytes": (patched(PLAIN_MAT, 180, 2**31), "cut short"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_names_the_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_bomb_is_refused(read, monkeypatch):
    monkeypatch.setattr(packed, "MAX_BYTES", 100_000)
    bomb = zlib.compress(PLAIN_MAT[128:] + bytes(1_000_000))
    hidden = PLAIN_MAT[:128] + struct.pack("<II", 15, len(bomb)) + bomb
    for content in (hidden, saved(lambda file: np.savez_compressed(file, np.zeros(100_000)))):
        with pytest.raises(InputError, match="limit"):
            read(content)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=150)
@given(st.sampled_from(list(SOUNDS | MATRICES)), st.integers(0, 200), st.binary(max_size=4))
def test_a_damaged_header_is_read_soundly_or_refused(read, name, at, junk):
    content = (SOUNDS | MATRICES)[name]
    with suppress(InputError):
        recording = read(content[:at] + junk + content[at + len(junk) :])
        assert recording.readings.shape == (len(recording.times), len(recording.ids))
        assert not np.isinf(recording.readings).any()
