"""Each way of saving a table gives the clean file's covariance, or a message with the cause and the line."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.text import lines, samples

HEADER = "ch0,ch1,ch2,ch3\n"
PAIRED = "re0,im0,re1,im1,re2,im2,re3,im3\n"


def algebraic(z):
    return f"{z.real}{z.imag:+}j"


def spaced(z):
    return f"{z.real} {'-' if z.imag < 0 else '+'} {abs(z.imag)}i"


def parts(z):
    return f"{z.real},{z.imag}"


def polar(z):
    return f"{abs(z)},{np.angle(z, deg=True)}"


def table(rows, cell=algebraic, separator=","):
    return "".join(separator.join(map(cell, row.tolist())) + "\n" for row in rows)


def prefixed(text, label):
    return "".join(f"{label(number)},{line}\n" for number, line in enumerate(text.splitlines()))


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "DATA.CSV").write_bytes(text.encode(encoding))
        return tmp_path / "DATA.CSV"

    return save


@pytest.mark.parametrize("separator", [",", ", ", "\t", ",\t", ";", "   "])
@pytest.mark.parametrize(
    "cell",
    [
        algebraic,
        spaced,
        lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)",
        lambda z: f"{z.real} {z.imag:+}i",
        lambda z: f"({parts(z)})",
        lambda z: f'"({parts(z)})"',
        lambda z: f"( {z.real:.8E} , {z.imag:.8E} )".replace("E", "D"),
        lambda z: f"{z.real}+{z.imag}*I",
        lambda z: spaced(z).replace("i", "im").replace("-", "\N{MINUS SIGN}"),
        lambda z: f"{z.real}{'-' if z.imag < 0 else '+'}j{abs(z.imag)}",
    ],
)
def test_cells_and_separators(saved, snapshots, reads_as, cell, separator):
    reads_as(saved(table(snapshots.T[:9], cell, separator)), snapshots[:, :9])
    reads_as(saved(table(snapshots[:, :9], cell, separator)), snapshots[:, :9])
    reads_as(saved(table(snapshots[:, :1], cell, separator)), snapshots[:, :1])
    reads_as(saved(table(snapshots.T[:1], cell, separator)), snapshots[:, :1])


LAYOUTS = {
    "none": lambda head, body: body,
    "header": lambda head, body: head + body,
    "commented header": lambda head, body: "# " + head + body,
    "title": lambda head, body: "Run 7, roof array\nRate,48000\n\n" + head + body,
    "title alone": lambda head, body: "Run 7\n" + body,
    "units": lambda head, body: head + "-," * head.count(",") + "-\n" + body,
    "index": lambda head, body: "," + head + prefixed(body, str),
    "bare index": lambda head, body: prefixed(body, lambda n: n + 1),
    "row names as R writes them": lambda head, body: head + prefixed(body, lambda n: f'"{n + 1}"'),
    "time": lambda head, body: "Time (s)," + head + prefixed(body, lambda n: n / 8),
    "dates": lambda head, body: "when," + head + prefixed(body, lambda n: f"2024-03-01 10:00:{n % 60:02}"),
    "numbered header": lambda head, body: ",".join(map(str, range(head.count(",") + 1))) + "\n" + body,
    "blank rows": lambda head, body: "\n" + head + body.replace("\n", "\n \n") + ",,,\n",
    "trailing separator": lambda head, body: (head + body).replace("\n", ",\n"),
    "CRLF": lambda head, body: (head + body).replace("\n", "\r\n"),
    "CR, no last line end": lambda head, body: (head + body).replace("\n", "\r")[:-1],
    "decimal commas": lambda head, body: "sep=;\n" + (head + body).replace(",", ";").replace(".", ","),
    "decimal commas and tabs": lambda head, body: (head + body).replace(",", "\t").replace(".", ","),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("head", "cell"), [(HEADER, algebraic), (HEADER, spaced), (PAIRED, parts)])
def test_headers_indices_and_blanks(saved, snapshots, reads_as, layout, head, cell):
    reads_as(saved(LAYOUTS[layout](head, table(snapshots.T, cell))), snapshots, array=None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251", "shift_jis"])
@pytest.mark.parametrize("title", ["", "20° §\n"])
def test_encodings(saved, snapshots, reads_as, encoding, title):
    reads_as(saved(title + table(snapshots.T), encoding), snapshots)


@pytest.mark.parametrize(
    ("head", "order"),
    [
        ("I0,Q0,I1,Q1,I2,Q2,I3,Q3", range(8)),
        ("a,,b,,c,,d,\nReal,Imag,Real,Imag,Real,Imag,Real,Imag", range(8)),
        ("Im(x1),Re(x1),Im(x2),Re(x2),Im(x3),Re(x3),Im(x4),Re(x4)", [1, 0, 3, 2, 5, 4, 7, 6]),
        ("ch0_re,ch1_re,ch2_re,ch3_re,ch0_im,ch1_im,ch2_im,ch3_im", [0, 2, 4, 6, 1, 3, 5, 7]),
        ("1 In-phase,1 Quadrature,2 In-phase,2 Quadrature,3 In-phase,3 Quadrature,4 In-phase,4 Quadrature", range(8)),
    ],
)
def test_pairs_follow_their_headings(saved, snapshots, reads_as, head, order):
    values = snapshots.T[:3].copy().view(float)[:, list(order)]
    reads_as(saved(head + "\n" + table(values, str)), snapshots[:, :3])


def test_unlabelled_pairs_are_read_only_on_evidence(saved, snapshots, reads_as):
    reads_as(saved(table(np.hstack([snapshots.T.real, snapshots.T.imag]), str)), snapshots)
    short = saved(table(snapshots.T[:6], parts))
    with pytest.raises(mj.InputError, match=r"Line 1 .*columns=real-imag"):
        mj.load_recording(short)
    reads_as(short, snapshots[:, :6], columns="real-imag")


@pytest.mark.parametrize(
    ("head", "cell", "columns"),
    [
        ("", polar, "mag-deg"),
        ("", lambda z: f"({polar(z)})", "mag-deg"),
        ("", lambda z: f"{abs(z)},{np.angle(z)}", "mag-rad"),
        ("", lambda z: f"{20 * np.log10(abs(z))},{np.angle(z)}", "db-rad"),
        ("", lambda z: f"({20 * np.log10(abs(z))},{np.angle(z, deg=True)})", "db-deg"),
        (PAIRED.replace("re", "Mag").replace("im", "Phase"), polar, "mag-deg"),
    ],
)
def test_magnitude_and_phase_are_never_real_and_imaginary(saved, snapshots, reads_as, head, cell, columns):
    path = saved(head + table(snapshots.T, cell))
    with pytest.raises(mj.InputError, match=r"Line 1\b.*magnitude and phase"):
        mj.load_recording(path)
    reads_as(path, snapshots, columns=columns)
    if head:
        with pytest.raises(mj.InputError, match="heading 'Phase0'"):
            mj.load_recording(path, columns="real-imag")


def test_covariance_with_labels(saved, snapshots, reads_as):
    covariance = snapshots @ snapshots.conj().T / 120
    text = ",0,1,4,6\n" + prefixed(table(covariance), [0, 1, 4, 6].__getitem__)
    assert reads_as(saved(text), snapshots).kind == "covariance"
    reads_as(saved(table(covariance, lambda z: f"({parts(z)})")), snapshots)


def test_disordered_columns_need_a_choice(saved, snapshots, reads_as):
    path = saved("ch10,ch9,ch8,ch7\n" + table(snapshots.T[:, ::-1]))
    with pytest.raises(mj.InputError, match=r"Line 1: .*ch10, ch9.*`column_order"):
        mj.load_recording(path)
    reads_as(path, snapshots, column_order="name")
    reads_as(path, snapshots[::-1], column_order="file")


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "#N/A", "#DIV/0!", "nan+nanj", "NaN + NaNi"])
@pytest.mark.parametrize("column", [0, 3])
def test_missing_values(saved, snapshots, reads_as, gap, column):
    path = saved(table(snapshots.T).replace(algebraic(complex(snapshots[column, 0])), gap))
    with pytest.warns(UserWarning, match="Dropped 1 of 120"):
        assert f"Line 1, column {column + 1}" in reads_as(path, snapshots[:, 1:]).notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2j,3+4j\n1+2j,oops\n5+6j,7j\n", "Line 2, column 2: 'oops'"),
        ("1+2j,3+4x\n1+2j,3j\n5+6j,7j\n", "Line 1, column 2"),
        ("1+2j,3+4j\n5+6j,7j\n1+2j\n", "Line 3 has 1 cells"),
        ("1+2j,3+4j\n5+6j,7j\n1+2j,3.2", "Line 3, column 2.*truncated"),
        ("1,5+2,5j,3,5+4,5j\n1,5+2,5j,3,5+4,5j\n", "Line 1.*not a number"),
        ("re\tim\n1,234\t2.5\n3.5\t4.5\n", "Line 2, column 1.*has a comma"),
        ("re;im\n1.234;12\n987;-4\n", "Line 2, column 1.*decimals or thousands"),
        ("name,a,b\nx,1+2j,3j\ny,1+2j,3j\nTotal,2+4j,6j\n", "Line 4, column 1.*summary"),
        ("re0,im0,re1\n1.5,2,3\n4,5,6\n", "Line 1: the column 're1'"),
        ("1∠30,2∠40\n1∠30,2∠40\n", "line 2 reads"),
        ("1.5,2,3\n-4,5,6\n2,2,1\n7,1,0\n", "mirror image"),
        ("a,b\n", "no row of numbers"),
        ("\n \n", "empty"),
        ("\0\0\0\0\1\2\0\0", "not text"),
    ],
)
def test_refusals_name_the_cause_and_line(saved, text, message):
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(saved(text))


@pytest.mark.parametrize("limit", ["MAX_TEXT_BYTES", "_MAX_LINES"])
def test_size_limit(saved, snapshots, monkeypatch, limit):
    monkeypatch.setattr(lines, limit, 3)
    with pytest.raises(mj.InputError, match="above the limit"):
        mj.load_recording(saved(table(snapshots)))


def long_rows(snapshots, row):
    return [row(n, m, complex(z)) + "\n" for n, values in enumerate(snapshots.T) for m, z in enumerate(values)]


LONG = {
    "sample,channel,real,imag\n": lambda n, m, z: f"{n},{m},{parts(z)}",
    "Antenna ID,Q,I,Time (s)\n": lambda n, m, z: f"{m + 9},{z.imag},{z.real},{n / 8}",
    "when,mic,I,Q\n": lambda n, m, z: f"2024-03-01 10:{n // 60:02}:{n % 60:02},mic{m + 9},{parts(z)}",
    "timestamp_ns,rx,value\n": lambda n, m, z: f"{17 * 10**17 + n},{'ABCD'[m]},{algebraic(z)}",
    ",frame,sample,ch,re,im,rssi\n": lambda n, m, z: f"{4 * n + m},{n // 10},{n % 10},{m},{parts(z)},{-60 - m % 3}",
    "muestra;antena;real;imag\n": lambda n, m, z: f"{n};{m};{z.real};{z.imag}".replace(".", ","),
    "": lambda n, m, z: f"{n},{m},{algebraic(z)}",
}


@pytest.mark.parametrize("head", LONG)
def test_a_row_for_each_sample_and_channel_in_any_order(saved, snapshots, reads_as, head):
    rows = np.array(long_rows(snapshots, LONG[head]))
    for ordered in (rows, rows.reshape(-1, 4).T.ravel(), np.random.default_rng(0).permutation(rows)):
        recording = reads_as(saved(head + "".join(ordered)), snapshots, array=None)
        assert any("a row for each sample and channel" in note for note in recording.notes)


def test_long_tables_with_other_values(saved, snapshots, reads_as):
    rows = long_rows(snapshots, lambda n, m, z: f"{n},{m},{polar(z)}")
    reads_as(saved("n,ch,mag,phase\n" + "".join(rows)), snapshots, columns="mag-deg")
    rows = long_rows(snapshots, lambda n, m, z: f"{3 - m},{parts(z)}")
    reads_as(saved("channel,re,im\n" + "".join(rows)), snapshots[::-1])
    reads_as(saved("channel,re,im\n" + "".join(rows)), snapshots, column_order="file")
    with pytest.raises(mj.InputError, match="Channel '0' has 119 rows"):
        mj.load_recording(saved("channel,re,im\n" + "".join(rows[:-1])))
    with pytest.raises(mj.InputError, match="each row has 2 values"):
        mj.load_recording(saved("n,ch,a,b\n" + "".join(long_rows(snapshots, lambda n, m, z: f"{n},{m},{z},{z}"))))


def test_long_table_with_a_row_lost_or_repeated(saved, snapshots, reads_as):
    head = next(iter(LONG))
    rows = long_rows(snapshots, LONG[head])
    with pytest.warns(UserWarning, match=r"Dropped 1 of 120 .* channel 2"):
        reads_as(saved(head + "".join(rows[:2] + rows[3:])), snapshots[:, 1:])
    with pytest.raises(mj.InputError, match=r"Line 482 repeats .*line 7"):
        mj.load_recording(saved(head + "".join([*rows, rows[5]])))


def test_a_radio_channel_beside_snapshots_is_only_a_remark(saved, snapshots, reads_as):
    reads_as(saved("channel," + PAIRED + prefixed(table(snapshots.T, parts), lambda n: 1 + n % 2 * 5)), snapshots)


@pytest.mark.parametrize("has_head", [False, True])
@pytest.mark.parametrize("column", [0, 2, -1])
@pytest.mark.parametrize(("head", "cell"), [(HEADER, algebraic), (PAIRED, parts)])
def test_an_empty_column_is_named(saved, snapshots, head, cell, column, has_head):
    cells = np.array([line.split(",") for line in table(snapshots.T, cell).splitlines()])
    cells[:, column] = ""
    name = f" ({head.strip().split(',')[column]!r})" * has_head
    with pytest.raises(mj.InputError) as refusal:
        mj.load_recording(saved(head * has_head + table(cells, str)), mj.ula(4))
    assert f"Column {column % cells.shape[1] + 1}{name} of the file is empty" in str(refusal.value)


@pytest.mark.timeout(20)
@pytest.mark.parametrize("piece", ["1.5+2.5j,", "1,", "0.25 ", "7", ".", " ", "word ", "(1,", '"a",'])
def test_one_huge_line_is_refused_unparsed(saved, monkeypatch, piece):
    monkeypatch.setattr("mesa_jax.io.text.table.choose_separator", None)
    with pytest.raises(mj.InputError, match=r"Line 2 has [\d,]+ characters"):
        mj.load_recording(saved(HEADER + piece * (10**6 // len(piece)) + "x"))


def test_a_long_line_for_each_channel_is_read(saved, snapshots, reads_as, monkeypatch):
    monkeypatch.setattr(lines, "_MAX_SNAPSHOT_LINE_LENGTH", 1000)
    path = saved(table(snapshots))
    reads_as(path, snapshots)
    with pytest.raises(mj.InputError, match=r"5 sensors in `array`.* has 4"):
        mj.load_recording(path, mj.ula(5))
    monkeypatch.setattr(lines, "_MAX_CELLS_PER_LINE", 100)
    with pytest.raises(mj.InputError, match=r"Line 1 .*limit of 100"):
        mj.load_recording(path)


@pytest.mark.parametrize(("line", "message"), [("1.5\n", "one column"), ("some words\n", "no table of numbers")])
def test_many_lines_that_are_no_recording_are_refused_unparsed(saved, monkeypatch, line, message):
    monkeypatch.setattr("mesa_jax.io.text.table.split_rows", None)
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(saved(line * 10**4))


@pytest.mark.parametrize("line", ["1,x", "1 2", "1,2,3,x\n1,2,3,4", "1j,2j", "#"])
def test_a_long_bad_text_is_refused_on_a_preview(tmp_path, monkeypatch, line):
    sizes, read_table = [], samples.read_table
    monkeypatch.setattr(
        samples, "read_table", lambda given, *more: sizes.append(len(given.text)) or read_table(given, *more)
    )
    (tmp_path / "a.csv").write_text(f"{line}\n" * 300_000)
    with pytest.raises(mj.InputError, match=r"real|not a number|2 channel|empty"):
        mj.load_recording(tmp_path / "a.csv", mj.ula(4))
    assert max(sizes) < 30_000


@pytest.mark.parametrize("heading", ["", "n,mic,re,im\n"])
def test_a_long_table_sorted_by_channel_passes_the_preview(tmp_path, snapshots, reads_as, monkeypatch, heading):
    monkeypatch.setattr(lines, "_PREVIEW_LINES", 60)
    monkeypatch.setattr(lines, "MAX_SENSORS", 40)
    cell = "{0.real},{0.imag}" if heading else "{0}"
    rows = [f"{n},{m},{cell.format(value)}\n" for (m, n), value in np.ndenumerate(snapshots)]
    (tmp_path / "a.csv").write_text(heading + "".join(rows))
    reads_as(tmp_path / "a.csv", snapshots)


@pytest.mark.parametrize("content", [b"PK\3\4\x14\0\0\0\x08\0", "1+2j,3+4j\n".encode("utf-16")[:-1]])
def test_binary_or_half_a_character_is_not_text(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(mj.InputError, match="not text"):
        mj.load_recording(tmp_path / "a.csv")
