"""Matrices as NumPy and MATLAB save them. Sizes are checked before a library believes them."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nodes.recordings.advice import UnclearError
from nodes.recordings.formats import packed
from nodes.recordings.options import RecordingOptions
from nodes.recordings.tables import names
from nodes.recordings.tables.arrays import Array, numbered, table_of
from nodes.recordings.tables.rows import check_cells
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError
from onebit_base.wording import listing

NUMPY = b"\x93NUMPY"
# Version 4, which oscilloscopes still write, starts with a variable's type, size and name length.
MATLAB = re.compile(rb"MATLAB [57]\.\d MAT|[\0\n\x14\x1e(2]\0{3}.{8}\0{4}[\x02-\x40]\0{3}", re.S)

_SAMPLE_RATE = ("fs", "sr", "srate", "samplerate", "samplingrate")
_CLEARLY_WIDER = 10  # times more columns than rows: then the columns must be the slots
_MOST_VARIABLES = 10_000  # so that a file of empty ones is soon refused
# From MathWorks' "MAT-File Format": the header's bytes, and the codes of types and of classes.
_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_MAT_MATRIX = 14
_MAT_NUMBER_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13))
_MAT_NUMBER_CLASSES = range(6, 16)


def npy(path: Path, data: bytes, options: RecordingOptions) -> Table:
    values = _load_npy(path, data)
    if values.dtype.names and values.ndim == 1:
        return _chosen(path, {name: values[name] for name in values.dtype.names}, options)
    if not _is_real(values):
        raise InputError(f"{path} holds NumPy's {values.dtype}; save an array of real numbers")
    return _tabled(path, values, options)


def npz(path: Path, data: bytes, options: RecordingOptions) -> Table:
    with packed.opening(path, "a NumPy archive", "save it again with numpy.savez"):
        archive = packed.open_archive(path, data)
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    return _chosen(path, {name: _load_npy(path, body) for name, body in members.items()}, options)


def _load_npy(path: Path, data: bytes) -> Array:
    with packed.opening(path, "a NumPy array", "save it again with numpy.save"):
        file = io.BytesIO(data)
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled Python objects, which could run code; save plain numbers"
            )
        check_cells(path, math.prod(shape))
        if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
            raise ValueError(f"its size does not fit the shape {shape} in its header")
        values: Array = np.load(io.BytesIO(data), allow_pickle=False)
        return values


def mat(path: Path, data: bytes, options: RecordingOptions) -> Table:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{path} is in MATLAB's format 7.3, which is HDF5; "
            "in MATLAB, save the matrix again with save('readings.mat', 'X', '-v7')"
        )
    variables: dict[str, Array] = {}
    with packed.opening(path, "a MATLAB file that can be read", "save it again with '-v7'"):
        for part in _plain_variables(path, data) if data.startswith(b"MATLAB") else [data]:
            loaded = loadmat(io.BytesIO(part))  # type: ignore[arg-type]
            variables |= {k: v for k, v in loaded.items() if isinstance(v, np.ndarray)}
    return _chosen(path, variables, options)


def _plain_variables(path: Path, data: bytes) -> Iterator[bytes]:
    """Each array of numbers, unpacked, as a file of its own.

    scipy would unpack any amount, and crashes on a type of number that it does not know.
    """
    header, unpacked = data[:_MAT_HEADER], 0
    order = {b"IM": "<", b"MI": ">"}[header[-2:]]
    for code, body in _elements(memoryview(data)[_MAT_HEADER:], order):
        if code == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            inner = stream.decompress(body, packed.MAX_BYTES + 1 - unpacked)
            packed.check_size(path, unpacked := unpacked + len(inner))
            if not stream.eof:
                raise ValueError("it is cut short")
            code, body = next(_elements(memoryview(inner), order))
        if code != _MAT_MATRIX:
            raise ValueError("it is damaged")
        (flags,) = struct.unpack_from(f"{order}I", body, 8)
        if flags & 0xFF in _MAT_NUMBER_CLASSES:
            if not _MAT_NUMBER_TYPES.issuperset(part for part, _ in _elements(body, order)):
                raise ValueError("it is damaged")
            yield header + struct.pack(f"{order}II", code, len(body)) + body


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each data element of a MAT-file."""
    for _ in range(_MOST_VARIABLES):
        if not data:
            return
        code, size = struct.unpack_from(f"{order}II", data)
        start = 8
        if code >> 16:  # a small element has its size beside its type
            code, size, start = code & 0xFFFF, code >> 16, 4
        end = start + size
        if end > len(data):
            raise ValueError("it is cut short")
        yield code, data[start:end]
        data = data[end if code == _MAT_COMPRESSED else end + -end % 8 :]
    raise ValueError(f"it has more than {_MOST_VARIABLES:,} variables")


def _chosen(path: Path, variables: dict[str, Array], options: RecordingOptions) -> Table:
    """The one matrix among the variables, or else the vectors of one length as its columns."""
    arrays = {name: values.squeeze() for name, values in variables.items() if _is_real(values)}
    usable = [name for name, values in arrays.items() if values.size > 1]
    if not usable:
        raise InputError(
            f"{path} holds no matrix of real numbers. Structs, cells and tables are not read: "
            "save the readings as a plain matrix"
        )
    if options.variable is not None:
        found = [usable[i] for i in names.matching(options.variable, usable)]
    else:
        found = [name for name in usable if arrays[name].ndim > 1] or usable
    if len(found) == 1:
        table = _tabled(path, arrays[found[0]], options)
    elif len({arrays[name].shape for name in found}) == 1 and arrays[found[0]].ndim == 1:
        table = table_of(path, ((name, arrays[name]) for name in found))
    else:
        shapes = listing(f"{name} {arrays[name].shape}" for name in usable)
        flags = (f"--variable {names.quoted(name)}" for name in found or usable)
        raise UnclearError(f"{path} has the variables {shapes}", flags, "; choose with {}")
    if (others := [name for name in usable if name not in found]) and options.variable is None:
        table.note(f"Variables left out: {listing(others)}.")
    for name, rate in arrays.items():
        if names.key(name) in _SAMPLE_RATE and rate.size == 1 and 1e-9 < rate < 1e15:
            table.period = 1 / float(rate)
            table.note(f"The variable {name} is taken as the sample rate, {rate:g} Hz.")
    return table


def _tabled(path: Path, values: Array, options: RecordingOptions) -> Table:
    matrix = values if values.ndim == 2 else values.squeeze()
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1)
    if matrix.ndim > 2:
        raise InputError(f"{path} holds an array of shape {values.shape}; save slots by nodes")
    check_cells(path, matrix.size)
    rows, columns = matrix.shape
    shape = f"{rows:,} rows of {columns:,} numbers"
    guessed = options.rows is None and columns > rows > 0
    if guessed and columns < _CLEARLY_WIDER * rows:
        problem = f"{path} has {shape}, and a row may be a node or a slot"
        raise UnclearError(problem, ["--rows nodes", "--rows slots"])
    table = table_of(path, numbered(matrix.T if guessed or options.rows == "nodes" else matrix))
    if guessed:
        table.note(f"There are {shape}, so a row is taken as a node; if not, give --rows slots.")
    return table


def _is_real(values: Array) -> bool:
    return values.dtype.kind in "iuf"
