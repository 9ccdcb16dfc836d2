import csv

import jax
import numpy as np
import pytest

from jaxvem.cases.case import read_case
from jaxvem.cases.curves import Curve, read_table
from jaxvem.cases.table import CaseError

SAVED = [
    "0,1.5\n0.5,-2\n1,1.5",
    '\ufefftime (s),"flow, ml/s"\r\n0,1.5\r\n0.5,-2\r\n1,1.5\r\n,\r\n',
    "Zeit;Fluss\r0;1,5\r0,5;-2\r1;1,5E+00\r",
    "sep=|\nt|q\n0|1.5\n.5|−2\n1|1.5\n",
    '"0","1,5"\n"0,5","-2"\n"1","1,5"\n',
    "# a comment\n0\t1,5\t\n0,5\t-2\t\n1\t1,5\t\n",
    "t q\n0   1.5\n 0.5 -2\n1 1.5\n\n",
    "0, 1.5\n0.5, -2\n1, 1.5\n",
    "0,0 1,500\n0,5 -2,000\n1,0 1,500\n",
    "0.0D0 1.5D0 # the start, step 1\n0.5\t-2\n1 1.5 // the end\n",
    # SimVascular and svMultiPhysics
    "# Time (sec) Flow (cc/sec)\n0 1.5\n0.5 -2\n1 1.5\n",
    "3    16\n0.000000    1.500000\n0.500000    -2.000000\n1.000000    1.500000",
    "# Flow waveform\n3\n0 1.5\n0.5 -2\n1 1.5\n",
    # OpenFOAM
    "((0 1.5) (0.5 -2) (1 1.5))",
    "/* a\n(9 9) */ FoamFile { version 2.0; }\n3\n(\n( 0 1.5 ) // (0 2)\n(5e-1 -2)\n(1 1.5)\n);\n",
    "volumetricFlowRate table\n(\n    (0 1.5)\n    (0.5 -2)\n    (1 1.5)\n);\n// *** //\n",
    "# Faces : 12\n# Time   \tareaAverage(p)\tsum(phi)\n0  \t7\t1.5\n0.5  \t8\t-2\n1  \t9\t1.5\n",
    # The time second
    "flow,time\nmL/s,s\n1.5,0\n-2,0.5\n1.5,1\n",
    "# flow,time\n1.5,0\n-2,0.5\n1.5,1\n",
    "Q [m3/s] t [s]\n1.5 0\n-2 0.5\n1.5 1\n",
    "mL/s;s\n1,5;0\n-2;0,5\n1,5;1\n",
    # Further columns, and titles
    "time,pressure (mmHg),heart rate,flow rate\n0,80,60,1.5\n0.5,120,61,-2\n1,80,60,1.5\n",
    "Time,Inlet,Pressure,Note\n0,1.5,80\n0.5,-2,,time of the peak\n1,1.5,80\n,,,checked\n",
    ",t,inlet\n0,0,1.5\n1,0.5,-2\n2,1,1.5\n",
    "Run 3 of 4, sampled every 500 ms\n\n;;\n;Zeit (s);Fluss\n;0;1,5\n;0,5;-2\n;1;1,5\n",
    "phase,T (K),t,Q\nearly,310,0,1.5\npeak,311,0.5,-2\nlate,312,1,1.5\n",
    '"q-rfile"\n("Time Step" "q-in" "flow-time")\n1 1.5 0\n2 -2 0.5\n3 1.5 1\n',
    "Inflow of patient 12 in run 3\n0 1.5\n0.5 -2\n1 1.5\n",
    "t (s),flow(time)\n0,1.5\n0.5,-2\n1,1.5\n",
    '"Flow\n(mL/s)","Time\n(s)",Note\n1.5,0,"two\nlines"\n-2,0.5,\n1.5,1,\n',
    "0,1.5,start\n0.5,-2\n1,1.5,end\n",
]


def read_curve(path):
    return read_table(path).curve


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
        ("0;1\n1;1.23,5\n", "line 2"),
        ("t,q\n0,1,200\n1,2,500\n", "line 2: .* not a time and a value"),
        ("0,1,5\n1,2,5\n", "unclear which of the columns 1 to 3"),
        ("time,Q1,Q2\n0,1,5\n1,2,5\n", "unclear which .* column = 2"),
        ("time,flow,pressure\n0,,5\n1,,5\n", "line 2"),
        ('time (ms),flow\n0,"1,200"\n400,"2,500"\n800,950\n', "'1,200' may mean 1200 or 1.2"),
        ("0;1.200\n1;950\n", "'1.200' may mean 1.2 or 1200"),
        ("0.0;1,500\n0.5;2,250\n", "line 1: '1,500' may mean"),
        ('"t\n(s)",q\n0,1\n1,?\n2,1\n', "line 4"),
        ("t,q\n#N/A,#N/A\n0,1\n1,2\n", "line 2"),
        ("0 ms 1\n400 ms 2\n", "line 1"),
        ("4 2\n0 1\n0.5 2\n1 1\n", "line 2: the times must rise .* counts the rows, they are 3"),
        ("3((0 1)\n(1 2))", "declares 3 rows, but has 2"),
        ("(\n(0 1)\n(1 2)\n(2", "line 4: An OpenFOAM table must be one whole list"),
        ("((0 (1 0 0)) (1 (2 0 0)))", "no vectors"),
        ("units ([ms] [l/s]);\nvalues\n((0 1) (1 2));", "no other entries"),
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
def test_a_damaged_first_row_is_not_taken_for_a_heading(time, tmp_path):
    (path := tmp_path / "rate.csv").write_text(f"t,Q\n{time},1\n0.5,2\n0.8,1\n")
    with pytest.raises(ValueError, match="line 2"):
        read_curve(path)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time\tflow\n0\t900\n0.4\t1,250\n0.8\t900\n", [900, 1250, 900]),
        ("0;900\n0,4;1.250\n0,8;900\n", [900, 1250, 900]),
        ("0;1,250\n1;0,75\n", [1.25, 0.75]),
        ('0,"1,250"\n1,"1,250.5"\n', [1250, 1250.5]),
        ("0;1\u202f250,5\n1;1'250\n", [1250.5, 1250]),
        ("0,1.250\n1,950\n", [1.25, 950]),
        ("2 5\n3 6\n4 7\n", [5, 6, 7]),  # the first line could count the rows, but need not
    ],
)
def test_other_numbers_determine_the_decimal_mark(text, values, tmp_path):
    (path := tmp_path / "rate.csv").write_text(text, encoding="utf-8")
    assert read_curve(path).values.tolist() == values


@pytest.mark.parametrize(
    "heading",
    [
        "time (ms),flow",
        "t_ms,q",
        "timeMs,flowRate",
        "Time/min,Q",
        "time,flow\n[ms],[mL/s]",
        "# The times are in milliseconds.\nt,q",
        "# time in hours, and the rate",
        "Cycle (%),Flow",
    ],
)
def test_times_in_another_unit_need_their_factor(heading, tmp_path):
    (path := tmp_path / "rate.csv").write_text(f"{heading}\n0,1\n400,2\n")
    with pytest.raises(ValueError, match=r"The times are in .* time_scale"):
        read_curve(path)
    assert read_table(path, time_scale=1e-3).curve.times.tolist() == [0, 0.4]


def test_a_random_table_reads_as_it_was_written_or_is_refused(tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "rate.csv", 0
    for _ in range(300):
        count, digits = rng.integers(2, 7), rng.integers(0, 5, 3)
        columns = {
            "Time (s)": np.cumsum(rng.uniform(2, 9, count)).round(digits[0]),
            "Flow rate": (rng.normal(size=count) * 10 ** rng.uniform(0, 5)).round(digits[1]),
            "p": rng.normal(size=count).round(digits[2]),
        }
        order = rng.permutation(rng.integers(2, 4))
        separator, marks = rng.choice([*";,\t"]), rng.choice([".,", ",."])
        formats = [f".{digits[0]}f", f"{rng.choice(['', ','])}.{digits[1]}f", f".{digits[2]}f"]
        rows = [[*columns]] + [
            [text.translate(str.maketrans(".,", marks)) for text in map(format, row, formats)]
            for row in zip(*columns.values(), strict=True)
        ]
        with path.open("w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows([row[i] for i in order] for row in rows)
        expected = [columns["Time (s)"], columns["Flow rate"]]
        np.testing.assert_allclose(read_table(path, decimal=marks[0]).curve, expected)
        if marks[0] == "," and separator != ";" and not digits[:2].any():
            continue  # nothing shows that the point in 1.200 is not a decimal point
        try:
            curve = read_curve(path)
        except ValueError as error:
            assert "may mean" in str(error)
            refused += 1
        else:
            np.testing.assert_allclose(curve, expected, err_msg=path.read_text())
    assert 0 < refused < 30


def test_the_last_row_holds_at_its_own_time():
    ramp = Curve(np.array([0, 0.3]), np.array([0.0, 1]))
    times = np.array([0, 0.15, 0.3, 3 * 0.1, 0.33, 6 * 0.1, -0.03])
    np.testing.assert_allclose(jax.jit(ramp.at)(times), [0, 0.5, 1, 1, 0.1, 1, 0.9])


PULSE = [(n / 10, rate) for n, rate in enumerate([1, 3, 7, 5, 2, 1.5, 1, 1, 1])]
NEGATIVE = "".join(f"{t:.2f} {-rate:.2f}\n" for t, rate in PULSE)
BRACKETS = "// time, rate\n(\n" + "".join(f"({t:.2f} {rate:.2f})\n" for t, rate in PULSE) + ")\n"


def rate_of(folder, text, keys="", time=""):
    (folder / "rate.dat").write_text(text, encoding="utf-8")
    (folder / "case.toml").write_text(
        f"""{time}
        mesh = {{ generator = "cubes", n = 1 }}
        physics = {{ equations = "stokes", viscosity = 1 }}
        boundary.xmin = {{ type = "inflow", rate = {{ {keys} file = "rate.dat" }} }}
        boundary."*".type = "outflow"
        """
    )
    return read_case(folder / "case.toml").flow.boundary["xmin"].rate


@pytest.mark.parametrize(
    ("text", "keys", "mean"),
    [
        (NEGATIVE, "scale = -1,", 2.6875),
        (NEGATIVE, "scale = 1,", -2.6875),
        (f"9 4\n{NEGATIVE}", "scale = -1,", 2.6875),
        (BRACKETS, "", 2.6875),
        ("0 0\n1 1\n2 0\n3 -1.004\n4 0\n", "", -0.001),
        ("t (ms),q (m^3/s)\n0,1\n400,2\n", "", 1.5),
        ("t,Q left,Q right (L/min)\n0,1,5\n1,2,6\n", 'column = "q right", scale = 2,', 11),
        ("0 1 5\n1 2 6\n", "column = 3,", 5.5),
        ("0;1,200\n1;1,400\n", 'decimal = ",",', 1.3),
    ],
)
def test_a_steady_case_takes_the_mean(text, keys, mean, tmp_path, caplog):
    assert rate_of(tmp_path, text, keys) == pytest.approx(mean) and not caplog.text


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (NEGATIVE, "", r"xmin.rate.scale: The mean rate .* is -2.6875, .* scale = -1"),
        ("t,Q (L/min)\n0,1\n1,2\n", "", r"xmin.rate.scale: The rates .* L/min"),
        ("t;Q [m³/h]\n0;1\n1;2\n", "", r"xmin.rate.scale: The rates .* m³/h"),
        ("massFlowRate table ((0 1) (1 2));", "", r"xmin.rate.scale: The rates .* massFlowRate"),
        ("t (ms),q\n0,1\n400,2\n", "", r"xmin.rate.file: .* The times are in ms"),
        ("t,q\n0,1\n1,2\n", 'column = "flow",', "is not exactly one of the columns 't', 'q'"),
        ("t,q\n0,1\n1,2\n", "time_scale = 0,", "time_scale: This must be positive"),
    ],
)
def test_a_case_is_refused_where_its_table_is_ambiguous(text, keys, message, tmp_path):
    with pytest.raises(CaseError, match=message):
        rate_of(tmp_path, text, keys, "time = { end = 1, step = 0.1 }")


def test_an_unsteady_case_scales_the_times_and_reports_the_unit_of_the_rates(tmp_path, caplog):
    time = "time = { start = 0.1, end = 1, step = 0.1 }"
    rate = rate_of(tmp_path, "t (ms),q (mL/s)\n0,1\n400,2\n", "time_scale = 1e-3,", time)
    assert rate == pytest.approx(1.25) and caplog.text.count("The rates are in mL/s") == 1
    assert "repeats with a jump from 2 to 1" in caplog.text
