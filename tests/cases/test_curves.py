import numpy as np
import pytest

from jaxvem.cases.curves import read_curve

SAVED = [
    "0,1.5\n0.5,-2\n1,1.5",
    '\ufefftime (s),"flow, ml/s"\r\n0,1.5\r\n0.5,-2\r\n1,1.5\r\n,\r\n',
    "Zeit;Fluss\r0;1,5\r0,5;-2\r1;1,5E+00\r",
    "sep=|\nt|q\n0|1.5\n.5|−2\n1|1.5\n",
    '"0","1,5"\n"0,5","-2"\n"1","1,5"\n',
    "# a comment\n0\t1,5\t\n0,5\t-2\t\n1\t1,5\t\n",
    "t q\n0   1.5\n 0.5 -2\n1 1.5\n\n",
    "0, 1.5\n0.5, -2\n1, 1.5\n",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", SAVED)
def test_tables_are_read_as_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "rate.csv").write_bytes(
        text.removeprefix("\ufeff" * (encoding != "utf-8")).encode(encoding)
    )
    curve = read_curve(tmp_path / "rate.csv")
    np.testing.assert_array_equal(curve, [[0, 0.5, 1], [1.5, -2, 1.5]])
    assert curve.at(3.25) == -0.25 == curve.mean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,2,5\n", "line 2: .* not a time and a value"),
        ("0,1 ml\n1,2\n2,3", "line 1"),
        ("0;1\n1;#DIV/0!\n", "line 2"),
        ("0;1\n1;1.234,5\n", "line 2"),
        ("t,q\n0,1\n0,2\n", "line 3: the times must rise"),
        ("t,q\n0,1\n", "at least two rows"),
    ],
)
def test_bad_tables_name_their_line(text, message, tmp_path):
    (tmp_path / "rate.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_curve(tmp_path / "rate.csv")


def test_the_headings_may_put_the_time_second(tmp_path):
    (path := tmp_path / "rate.csv").write_text("Q (mL/s),Time [s]\n1,0\n2,0.5\n4,0.8\n")
    assert read_curve(path).times.tolist() == [0, 0.5, 0.8]


@pytest.mark.parametrize("time", ["n/a", "", "NaN", "#REF!"])
def test_a_damaged_first_row_is_no_heading(time, tmp_path):
    (path := tmp_path / "rate.csv").write_text(f"t,Q\n{time},1\n0.5,2\n0.8,1\n")
    with pytest.raises(ValueError, match="line 2"):
        read_curve(path)
