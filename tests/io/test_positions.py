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


def test_what_is_left_out_gets_a_warning(read):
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
        ("x,y/0,1/1.5,/4,0.5", "Line 3, column 2: '' is not a position"),
        ("x,y/0,1/nan,2/4,0.5", "Line 3, column 1: 'nan' is not a position"),
        ("x,y/0,1/1.5,two/4,0.5", "Line 3, column 2: 'two' is not a number"),
        ("x,y/one,two/1.5,2/4,0.5/1,1", "Line 2"),
        ("0,oops/1.5,2/4,0.5/1,1", r"Line 1 \(0, oops\) is neither"),
        ("0.5,/1.5,2/4,0.5/1,1", "Line 1 .* is neither"),
        ("x,y/0,1/1.5,2,3/4,0.5", "Line 3 has 3 cells"),
        ("x,y,z/0,1,/1.5,2,/4,0.5,", "heads 3 columns"),
        ("x,y/0,5,1,5/1,5,2,5", "heads 2 columns"),
        ("x;y/1.500;0/0;750", "decimals or thousands"),
        ("0,0/0,5/1,0/1,5", "decimal comma"),
        ("1,0,1/2,1.5,-2/3,4,0.5", "an index or x"),
        ("radius,angle/1.5,0/1.5,120/1.5,240", "do not name axes"),
        ("x,height/0,1/1.5,-2/4,0.5", "'height' could be another"),
        ("x (px),y (px)/0,1/1.5,-2/4,0.5", "do not name axes"),
        ("x (px)/0/1.5/4", "do not name axes"),
        ("azimuth/0/120/240", "do not name axes"),
        ("x,y/px,px/0,1/2,3/4,5", "'px' is not a number"),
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
