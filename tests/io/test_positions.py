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
        ("x_mm,y_mm/0 mm,1 mm/1.5mm,-0.2 cm/4,0.5", PLANE, 0.001),
        ("x_mm/0 mm/1.5 mm/4 mm", LINE, 0.001),
        ("name;x/a;0/b;1,5\xa0cm/c;4 CM", LINE, 0.01),
        ("x y/0 m 1 m/1.5 m -2 m/4 m 5e-1 m", PLANE, 1),
        ("0 mm,1 mm/1.5 mm,-2 mm/4 mm,0.5 mm", PLANE, 0.001),
        ("x,y,height/0,1,2/1.5,-2,0/4,0.5,1", SOLID, None),
        ("Height above ground (cm),x_m,y_m/200,0,1/0,1.5,-2/100,4,0.5", SOLID, 1),
        ("x,y,depth/0,1,2/1.5,-2,0/4,0.5,1", np.multiply(SOLID, [1, 1, -1]), None),
        ("x,y,height/0,1,2/1.5,-2,2/4,0.5,2", PLANE, None),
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
    with pytest.warns(UserWarning, match="Left out 'gain in dB'"):
        assert read("x,y,gain in dB/0,1,0/1.5,-2,1/4,0.5,2").values.tolist() == PLANE
    with pytest.warns(UserWarning, match=r"Left out 'height error \(m\)', 'easting_m'"):
        assert read("lat,lon,height error (m),easting_m/45,10,3,70/45,10.001,2,149").values.shape == (2, 2)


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
        ("x,height/0,1/1.5,-2/4,0.5", "'x', 'height' could be"),
        ("x,z,depth/0,1,0/1.5,-2,1/4,0.5,2", "'depth' could be another axis"),
        ("x,y,Cota (m)/0,1,0/1.5,-2,1/4,0.5,2", "depend on 'Cota"),
        ("x,y,mast/0,1,3 m/1.5,-2,1 m/4,0.5,2 m", "depend on 'mast'"),
        ("x,y,depth/0,1,-2/1.5,-2,0/4,0.5,-1", "'-2' is a negative depth"),
        ("x,y/0,1 mm/1.5,2 mm", "'1.5' lacks the unit"),
        ("# positions in mm/x,y,height_m/0,1,2/1.5,2,3", "several units"),
        ("x_mm,y_mm/0,1 λ/1.5,2", "several units"),
        ("x_mm,y_mm/0,1 kg/1.5,2 kg", "'1 kg' is not a position"),
        ("lat,lon,elevation,depth/45,10,7,1/45,10.001,8,3", "depend on 'elevation', 'depth'"),
        ("lat_deg,lat_min,lon_deg,lon_min/45,1.5,10,3/45,1.6,10,3", "depend on 'lat_min'"),
        ("lat,lon (W)/45,-70/45,-70.001", "'-70' is negative and also marked W"),
        ("lat,lon (E),EW/45,70,W/45,70.001,W", "E or W, and has 'E', 'W'"),
        ("lat,lon/45 N,0.1 W/45 N,0.101", "E or W, and has ''"),
        ("lat,lon/10 E,45 N/10 E,45.001 N", "N or S, and has 'E'"),
        ("lat,NS,lon,EW/45,N,70,/45,N,70.001,", "gives 'lon' no sign or letter"),
        ("# in degrees west/lat,lon/45,70/45,70.001", "gives 'lon' no sign or letter"),
        ("lat,lon,EW/45,10,O/45,10.001,O", "E or W, and has 'O'"),
        ("lat,lon,type/45,10,S/45,10.001,S", "'type' could give the hemisphere"),
        ("lat,lon/45,-70/45,70.001/45.001,-70", "line 3 is .* km from"),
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
        ("a.csv", "lat,lon\n50°6'N,10°2'E\n50°7'N,10°1'E\n", "decimal degrees"),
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
        "lat,lon,depth\ndeg N,deg W,ft\n45,70.001,20\n45,70,20\n45.001,70.001,10\n",
        "lat,lon,elevation,depth\n45,10,7 ft,3\n45,10.001,7 ft,3\n45.001,10,17 ft,3\n",
        "station,Latitude (N/S),Longitude (E/W)\n101,45,10\n102,45,10.001\n107,45.001,10\n",
        "Latitude (N/S),Longitude (+W/-E)\n-45.001,70.001\n-45.001,70\n-45,70.001\n",
        "station,lat,NS,lon,EW\nS0,45.001,S,70.001,W\nS1,45.001,S,70,W\nS2,45,S,70.001,W\n",
        "lat lon lat_ref lon_ref\n45 0.0005 north west\n45 0.0005 north east\n45.001 0.0005 north west\n",
        "lat,lon\n45.001°S,70.001° W\nS45.001,W 70\n45s,70.001w\n",
        "South array, degrees west negative\nlat,lon\n45,-70.001\n45,-70\n45.001,-70.001\n",
        "lat lon\n45 N 70.001 W\n45 N 70 W\n45.001 N 70.001 W\n",
        "arm,lat,lon\nS,45°,10°\nS,45°,10.001°\nN,45.001°,10°\n",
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
