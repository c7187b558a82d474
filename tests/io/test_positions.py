"""Each way of saving sensor positions gives their values and unit, or a message with the cause."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.positions import read_positions

LINE = [0, 1.5, 4]
PLANE = [[0, 1], [1.5, -2], [4, 0.5]]
SOLID = [[0, 1, 2], [1.5, -2, 0], [4, 0.5, 1]]


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, encoding="utf-8"):
        (tmp_path / "array.csv").write_bytes(text.replace("/", "\n").encode(encoding))
        return read_positions(tmp_path / "array.csv")

    return save_and_read


@pytest.mark.parametrize(
    ("text", "values", "unit"),
    [
        ("0/1.5/4", LINE, None),
        ("0//1.5//4//", LINE, None),
        ("0/1/2/3", [0, 1, 2, 3], None),
        ("0,1.5,4", LINE, None),
        ("0/1,5/4", LINE, None),
        ("0,00/0,04/0,08", [0, 0.04, 0.08], None),
        ("x_m/0,0/1,5/4,0", LINE, 1),
        ("Position (cm)/0/1.5/4", LINE, 0.01),
        ("name,y_mm/left,0/middle,1.5/right,4", LINE, 0.001),
        ("left,0/middle,1.5/right,4", LINE, None),
        ("mic,position/1,0/2,1.5/3,4", LINE, None),
        ("0,1/1.5,-2/4,0.5", PLANE, None),
        ("0,0/40,0/0,40", [[0, 0], [40, 0], [0, 40]], None),
        ("0,0/1,0/2,0", [[0, 0], [1, 0], [2, 0]], None),
        ("x,y/0,1/1,2/2,3", [[0, 1], [1, 2], [2, 3]], None),
        ("x_mm,y_mm/0,1/1.5,-2/4,0.5", PLANE, 0.001),
        ("Y (cm);X (cm)/1;0/-2;1,5/0,5;4", PLANE, 0.01),
        ("x [cm],y [mm]/0,10/1.5,-20/4,5", PLANE, 0.01),
        ("posX\tposY/[in]\t[in]/0\t1/1.5\t-2/4\t0.5", PLANE, 0.0254),
        ("x (λ),y (λ)/0,1/1.5,-2/4,0.5", PLANE, None),
        ("# positions in mm/# x y/0 1/1.5 -2/4 0.5", PLANE, 0.001),
        ("Sensor positions/Radius,46 mm//x,y/0,1/1.5,-2/4,0.5/,", PLANE, None),
        ("Sensor positions (m)/0,1/1.5,-2/4,0.5", PLANE, 1),
        ("x,y,unit/0,1,cm/1.5,-2,cm/4,0.5,cm", PLANE, 0.01),
        (",x,y/0,0,1/1,1.5,-2/2,4,0.5", PLANE, None),
        ('"x","y"/"1",0,1/"2",1.5,-2/"3",4,0.5', PLANE, None),
        ("Mic 1,0,1/Mic 2,1.5,-2/Mic 3,4,0.5", PLANE, None),
        ("name,make,x,y,note/a,AKG,0,1,/b,AKG,1.5,-2,loose/c,AKG,4,0.5,", PLANE, None),
        ("y,1,-2,0.5/x,0,1.5,4", PLANE, None),
        ("0,1.5,4,7/1,-2,0.5,0", [*PLANE, [7, 0]], None),
        ("0,1,2/1.5,-2,0/4,0.5,1", SOLID, None),
        ("1,0,1,2/2,1.5,-2,0/3,4,0.5,1", SOLID, None),
        ("z_m,channel,x_m,y_m/2,0,0,1/0,1,1.5,-2/1,2,4,0.5", SOLID, 1),
        ("y,z/0,1/1.5,-2/4,0.5", [[0, *point] for point in PLANE], None),
    ],
)
def test_values_and_unit(read, text, values, unit):
    found = read(text)
    assert found.values.shape == np.shape(values) and found.unit_m == unit
    np.testing.assert_allclose(found.values, values)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    found = read("x (µm),y (µm)\r/0,1\r/1.5,-2\r/4,0.5\r/", encoding)
    assert found.values.tolist() == PLANE and found.unit_m == 1e-6


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("end", ["", "/"])
def test_a_micro_sign_in_a_tiny_file(read, encoding, end):
    """With an even number of bytes, the file in a code page is also valid UTF-16."""
    found = read("x_µm/0/36/460" + end, encoding)
    assert found.values.tolist() == [0, 36, 460] and found.unit_m == 1e-6


def test_ignored_lines_and_columns_get_a_warning(read):
    with pytest.warns(UserWarning, match="Column 2 of the positions is empty"):
        assert read("0,/1.5,/4,").values.tolist() == LINE
    for text in ("y_mm/0//1.5/4", 'y_mm/0/""/1.5/4', "0/# left//1.5/4", "Array/y_mm//0/1.5/4"):
        with pytest.warns(UserWarning, match="Line 3 of the positions is blank"):
            assert read(text).values.tolist() == LINE
    with pytest.warns(UserWarning, match="Left out 'height'"):
        assert read("x,y,height/0,1,2/1.5,-2,0/4,0.5,1").values.tolist() == PLANE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y/0,1/1.5,/4,0.5", "Line 3, column 2: ''"),
        ("x,y/0,1/nan,2/4,0.5", "Line 3, column 1: 'nan'"),
        ("x,y/0,1/1.5,two/4,0.5", "Line 3, column 2: 'two'"),
        ("x,y/one,two/1.5,2/4,0.5/1,1", "Line 2"),
        ("0,oops/1.5,2/4,0.5/1,1", r"Line 1 \(0, oops\)"),
        ("0.5,/1.5,2/4,0.5/1,1", r"Line 1 \(0.5, \)"),
        ("x,y/0,1/1.5,2,3/4,0.5", "Line 3 has 3 cells"),
        ("x,y,z/0,1,/1.5,2,/4,0.5,", "heads 3 columns"),
        ("x,y/0,5,1,5/1,5,2,5", "heads 2 columns"),
        ("x;y/1.500;0/0;750", "decimals or thousands"),
        ("0,0/0,5/1,0/1,5", "decimal comma"),
        ("1,0,1/2,1.5,-2/3,4,0.5", "an index or x"),
        ("radius,angle/1.5,0/1.5,120/1.5,240", r"headings \(radius, angle"),
        ("x,height/0,1/1.5,-2/4,0.5", "'x' .*'height'"),
        ("x (px),y (px)/0,1/1.5,-2/4,0.5", r"headings \(x \(px\), y"),
        ("x (px)/0/1.5/4", r"headings \(x \(px"),
        ("azimuth/0/120/240", r"headings \(azimuth"),
        ("x,y/px,px/0,1/2,3/4,5", "'px'"),
        ("x_mm,x_cm/0,0/10,1", "same axis"),
        ("x_mm,y_wavelengths/0,0/10,1", "several units"),
        ("channel,x,y/2,0,1/1,1.5,-2/0,4,0.5", "out of order"),
        ("x,y/1,2", "the file has 1"),
        ("x,y", "no row of numbers"),
        ("1,2,3,4,5/" * 5, "at most three"),
        pytest.param("1.5,2/" * 4097, "2 to 4,096 sensors", id="past the limit"),
        pytest.param("1.5,2/" * 10**5, "at most 4,096 sensors", id="many rows"),
        pytest.param("1.5," * 10**5, "at most 4,096 sensors", id="many cells"),
        pytest.param("1.5," * 10**6, "limit of 2 MB", id="many bytes"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(mj.InputError, match=rf"array\.csv: .*{message}"):
        read(text)


XML = '<MicArray name="é"><pos Name="1" x="\t0.1" y="0,2" z="0"/><pos X="-1e-1" Y="0"/></MicArray>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_acoular_positions(tmp_path, encoding):
    (tmp_path / "a.XML").write_text(f'\n<?xml version="1.0" encoding="utf-8"?>{XML}', encoding)
    values, unit, _ = read_positions(tmp_path / "a.XML")
    assert (values.tolist(), unit) == ([[0.1, 0.2, 0], [-0.1, 0, 0]], 1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xml", f'<!DOCTYPE a [<!ENTITY b "c">]>{XML}', "entity"),
        ("a.xml", f'<!DOCTYPE a [<!ATTLIST pos z CDATA "5">]>{XML}', "default"),
        ("a.xml", "<a>" * 99, "nested"),
        ("a.xml", XML[:-5], "truncated"),
        ("a.xml", XML.replace("-1e-1", "far"), "x='far'"),
        ("a.xml", "<a/>", "no sensor"),
        ("a.csv", "name,lat,lon\nA,50.1,\nB,50.2,\n", "one of longitude"),
        ("a.csv", "lat\n50.1\n50.2\n", "one of longitude"),
        ("a.csv", "lat,lon\n120,10\n120.1,10\n", "swapped"),
        ("a.csv", "lat,lon\n50.1N,10.2E\n50.2N,10.1E\n", "decimal degrees"),
    ],
)
def test_bad_positions(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(mj.InputError, match=message):
        read_positions(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "station,latitude,longitude\nA,45,10\nB,45,10.001\nC,45.001,10\n",
        "Lon (deg);Lat (deg)\n179,9995;45,0\n-179,9995;45,0\n179,9995;45,001\n",
        "lat_N,lon_W,elevation (ft)\ndeg,deg,ft\n45,70.001,10\n45,70,10\n45.001,70.001,20\n",
    ],
)
def test_latitude_and_longitude(tmp_path, text):
    """At 45 degrees, a degree is 78,847 m towards the east and 111,132 m towards the north."""
    (tmp_path / "a.csv").write_text(text)
    values, unit, _ = read_positions(tmp_path / "a.csv")
    expected = np.array([[78.847, 0, 0], [0, 111.132, 3.048]])[:, : 2 + ("ft" in text)]
    np.testing.assert_allclose(unit * (values[1:] - values[0]), expected, atol=2e-3)


def test_a_doctype_is_allowed_and_its_dtd_is_not_read(tmp_path):
    (tmp_path / "a.dtd").write_text('<!ATTLIST pos z CDATA "5">')
    (tmp_path / "a.xml").write_text(f'<!DOCTYPE MicArray SYSTEM "{tmp_path / "a.dtd"}">{XML}', "utf-8")
    assert read_positions(tmp_path / "a.xml").values.tolist() == [[0.1, 0.2, 0], [-0.1, 0, 0]]


def test_an_array_round_a_pole(read):
    """There a degree of latitude is 111,694 m."""
    values, *_ = read("lat,lon/-89.999,0/-89.999,90/-89.999,180/-89.999,270")
    np.testing.assert_allclose(np.linalg.norm(values, axis=1), 111.694, atol=2e-3)
