"""Which format a file is in, judged by its content."""

from collections.abc import Callable
from pathlib import Path

from nodes.recordings.formats import matrices, wav
from nodes.recordings.formats.exports import labview, parquet, workbook
from nodes.recordings.formats.logs import json_array, log
from nodes.recordings.formats.packed import ZIP, is_npz
from nodes.recordings.options import RecordingOptions
from nodes.recordings.tables.rows import delimited, transposed
from nodes.recordings.tables.table import Table, build_table
from nodes.recordings.tables.text import decode


def read_table(
    path: Path, data: bytes, options: RecordingOptions, progress: Callable[[str], object]
) -> Table:
    if wav.MAGIC.match(data):
        return wav.wav(path, data)
    if data.startswith(matrices.NUMPY):
        return matrices.npy(path, data, options)
    if is_npz(data):
        return matrices.npz(path, data, options)
    if matrices.MATLAB.match(data):
        return matrices.mat(path, data, options)
    if data.startswith(ZIP):
        plain = workbook(path, data, options.sheet)
    elif data.startswith(b"PAR1"):
        plain = parquet(path, data)
    else:
        text = decode(path, data, options.encoding)
        told = options.separator or options.header is not None
        found = None if told else labview(text) or json_array(text) or log(text)
        plain = found or delimited(text, options.separator)
        plain.text = text
    if options.rows == "nodes":
        plain = transposed(path, plain)
    return build_table(path, plain, options.header, progress)
