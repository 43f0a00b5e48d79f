"""Covariance and position files."""

import pytest

from onebit.settings.matrix import read_matrix
from onebit_base.errors import InputError

COVARIANCE = [[2, 0.5], [0.5, 1]]
PLACES = [[0.5, 1], [2, 3], [4, 0]]


@pytest.fixture
def read(tmp_path):
    def read(content, square=False):
        path = tmp_path / "matrix.csv"
        path.write_text(content, encoding="utf-8")
        return read_matrix(path, max_rows=10, square=square)

    return read


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        ("2,0.5\n0.5,1\n", None, None),
        ("# written by numpy.savetxt\n2.0e+00 5.0e-01\n5.0e-01 1.0e+00\n", None, None),
        ("Covariance\n\n2;0,5\n0,5;1\n", None, None),
        ("2 0,5\n0,5 1\n", None, None),
        ("a,b\n2,0.5\n0.5,1\n", None, "ab"),
        ("x,y\n2,0.5\n0.5,1\n", None, "xy"),
        ("a,2,0.5\nb,0.5,1\n", "ab", None),
        (",a,b\na,2,0.5\nb,0.5,1\n", "ab", "ab"),
        ('"a" "b"\n"a" 2 0.5\n"b" 0.5 1\n', "ab", "ab"),
        ("a,b\na,2,0.5\nb,0.5,1\n", "ab", "ab"),
        ("7,9\n2,0.5\n0.5,1\n", None, "79"),
        ("7,2,0.5\n9,0.5,1\n", "79", None),
        (",7,9\n7,2,0.5\n9,0.5,1\n", "79", "79"),
        ("node;7;9\n7;2;0,5\n9;0,5;1\n", "79", "79"),
        ("cov,7,9\n7,2,0.5\n9,0.5,1\n", "79", "79"),
        (",a,7\na,2,0.5\n7,0.5,1\n", "a7", "a7"),
    ],
)
def test_covariances(read, content, rows, columns):
    matrix = read(content, square=True)
    assert matrix.values.tolist() == COVARIANCE
    assert matrix.row_names == (rows and tuple(rows))
    assert matrix.column_names == (columns and tuple(columns))


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("0.5,1\n2,3\n4,0\n", None),
        ("x,y\n0.5,1\n2,3\n4,0\n", None),
        ("a 0.5 1\nb 2 3\nc 4 0\n", "abc"),
        ("node,x,y\n1,0.5,1\n2,2,3\n3,4,0\n", "123"),
        ("node,x,y\n-,m,m\n1.0,0.5,1\n2.0,2,3\n3.0,4,0\n", "123"),
        ("Y (m),X (m),Node ID,floor\n1,0.5,a,1\n3,2,b,1\n0,4,c,2\n", "abc"),
        ("node,x,y,z\na,0.5,1,\nb,2,3,\nc,4,0,\n", "abc"),
    ],
)
def test_positions(read, content, rows):
    matrix = read(content)
    assert matrix.values.tolist() == PLACES
    assert matrix.row_names == (rows and tuple(rows))


def test_the_hint_keeps_positions_that_look_like_a_covariance(read):
    assert read("0,1\n2,1\n1,3\n", square=False).values.shape == (3, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2,0.5\n0.5,\n", "line 2, column 2: '' is not a number"),
        ("2,0.5\nnan,1\n", "line 2, column 1: 'nan'"),
        ("two,0.5,0\n0.5,1,0\n0,0,1\n", "line 1, column 1: 'two'"),
        ("node,a,\na,2,0.5\nb,0.5,1\n", "line 2: 3 cells under 2 names"),
        ("node,x,y\na,0,0\na,1,1\n", "line 3: 'a' is on line 2 too"),
        ("1,0.5,1\n2,2,3\n3,4,0\n4,1,1\n", "id or a coordinate"),
        ("1.200;2.500\n2.500;9.000\n", "thousands"),
        ("0,0\n" * 11, "limit of 10 rows"),
        ("0,0\n" * 1000 + '"', "limit of 10 rows"),
    ],
    ids=lambda text: text[:24],
)
def test_errors(read, content, message):
    with pytest.raises(InputError, match=f"matrix.csv.*{message}"):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv"):
        read_matrix(tmp_path / "absent.csv", max_rows=10, square=True)
