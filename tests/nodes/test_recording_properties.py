"""What holds for any table, however it is written or damaged."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from nodes.recordings.tables.cells import number
from nodes.recordings.tables.names import node_ids
from onebit.settings.matrix import read_matrix
from onebit_base.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)

readings = st.floats(-1e6, 1e6).map(lambda value: round(value, 2))
CELLS = [
    *("", "time", "node", "value", "x", "y", "a", "Total", "#", '"', "nan", "-", "reference"),
    *("0", "1", "2", "3", "1.5", "1,5", "1.234", "1e99", "1e999", "45000.5", "1700000000", "２"),
    *("2024-03-12", "1/2/24", "31.12.9999", "0001-01-01T00:00Z", "12:00", "3 Jan 2024", "20240312"),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@quick
@given(readings, st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_grouped_numbers_keep_their_value(value, marks):
    written = f"{value:,.2f}".translate(str.maketrans(",.", marks))
    assert number(written, marks[1]) == (value, "")


@quick
@given(st.lists(st.text(max_size=70) | st.text("a/_~2", max_size=4), unique=True, max_size=8))
def test_ids_are_distinct_topic_levels(names):
    ids = node_ids(names)
    assert len(set(ids)) == len(names)
    for node in ids:
        assert 0 < len(node.encode()) <= 64
        assert not any(c in "/+#" or c < " " or "\x7f" <= c <= "\x9f" for c in node)


@quick
@given(
    st.lists(st.tuples(readings, readings, readings), min_size=1, max_size=8),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_a_written_table_reads_back(path, rows, marks, encoding):
    lines = [["time", "ä", "b", "c"]]
    lines += [[str(k), *(f"{v:.2f}".replace(".", marks[1]) for v in r)] for k, r in enumerate(rows)]
    path.write_text("\n".join(map(marks[0].join, lines)), encoding=encoding)
    recording = read_recording([path], RecordingOptions())
    assert recording.ids == ("ä", "b", "c")
    assert list(map(tuple, recording.readings)) == rows


@quick
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=7),
    st.sampled_from(["", "time,a,b,c\n", "time,node,value\n"]),
    st.sampled_from(",; "),
    st.sampled_from([{}, {"period": 1}, {"hold": 5}, {"time": "none"}, {"node": 2}, {"header": 1}]),
)
def test_any_table_is_read_soundly_or_refused(path, rows, header, separator, options):
    content = header.replace(",", separator) + "\n".join(map(separator.join, rows))
    path.write_text(content, encoding="utf-8")
    for square in (True, False):
        with suppress(InputError):
            assert np.isfinite(read_matrix(path, max_rows=10, square=square).values).all()
    with suppress(InputError):
        recording = read_recording([path], RecordingOptions(**options))
        assert recording.readings.shape == (len(recording.times), len(recording.ids))
        assert np.all(np.diff(recording.times) > 0)
        assert not np.isinf(recording.readings).any()
