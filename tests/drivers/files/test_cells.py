import numpy as np
import pytest

from tests.drivers.files.helpers import SAMPLES, assert_refused, save
from trtc_hw import InputError
from trtc_hw.drivers.files import read_cell_states, read_cell_table


@pytest.mark.parametrize(
    "text",
    [
        "1\n-0.1j\n",
        "transmission\n1\n-0,1i",
        "1,-0.1j\n0,1+0j\n",
        "state,transmission\n2,-0.1j\n1,1\n",
        "Cell B\nState;Re;Im\noff;1;0\non;0;-0,1\n",
        "re im\n1 0\n0 -0.1\n",
        "state,magnitude_db,phase_deg\n0,0,0\n1,-20,270\n",
        "state,insertion loss (dB),phase (°)\n0,0,0\n1,20,-90\n",
        "state,gain,phase\n,dB,deg\n0,0,0\n1,-20,-90\n",
        "state,mag,phase_rad\n0,1,0\n1,0.1,-1.5707963268\n",
        "state,s21_db,phase\n0,0,0\n1,-20,-90\n",
        "state,S11(DB),S11(DEG),S21(DB),S21(DEG)\n0,-9,1,0,0\n1,-9,2,-20,-90\n",
    ],
)
def test_table_forms(tmp_path, text):
    cell = read_cell_table(save(tmp_path, "a.csv", text))
    np.testing.assert_allclose(cell.transmission, [1, -0.1j], atol=1e-9)
    assert cell.bias.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    "text",
    [
        "state,t,bias\n1,-1,10\n0,1,01\n",
        "state,t,bias bits\n0,1,0b01\n1,-1,1 0\n",
        "D1,D2,re,im\n0,1,1,0\n1,0,-1,0\n",
    ],
)
def test_bias_bits(tmp_path, text):
    cell = read_cell_table(save(tmp_path, "a.csv", text))
    assert (cell.transmission.tolist(), cell.bias.tolist()) == ([1, -1], [[0, 1], [1, 0]])


def test_states_numbered_in_binary(tmp_path):
    path = save(tmp_path, "a.csv", "state,t\n00,1\n01,i\n11,-i\n10,-1\n")
    assert read_cell_table(path).transmission.tolist() == [1, 1j, -1, -1j]


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("1,0\n0,1\n", "under a header", 1),
        ("state,db\n0,-1\n1,-2\n", "under a header", 1),
        ("state,t\n0,1\n0,-1\n", "comes twice", 3),
        ("state,t\n0,1\n2,-1\n", "none left out", 2),
        ("state,t\n0,1\n", "two states", None),
        ("state,t,bias\n0,1,1\n1,-1,10\n", "leading zeros", 2),
        ("state,t,bias\n0,1,0\n1,-1,2\n", "0 or 1", 3),
        ("state,mag,deg\n0,-1,0\n1,-2,180\n", "in dB", 2),
        ("state,db,phase\n0,-1,0\n1,-2,3.1\n", "degrees or radians", 1),
        ("freq_ghz,state,t\n5,0,1\n6,1,-1\n", "one frequency", 1),
    ],
)
def test_table_refusals(tmp_path, text, cause, line):
    assert_refused(read_cell_table, save(tmp_path, "a.csv", text), cause, line)


def test_one_file_for_each_state(tmp_path):
    other = save(tmp_path, "on.s2p", "# GHz S MA\n5.5 .1 0 .8 180 .7 180 .1 0\n")
    paths = [SAMPLES / "forward_only.s2p", other]
    cell = read_cell_states(paths, 5.5e9, bias=[[1, 0], [0, 1]])
    np.testing.assert_allclose(cell.transmission, [-1.00740528e-02 - 4.41740418e-03j, -0.8])
    assert cell.bias.tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match=r"on\.s2p: 5.4 GHz is outside"):
        read_cell_states(paths, 5.4e9)
    with pytest.raises(InputError, match=r"forward_only\.s2p: S12 was not measured"):
        read_cell_states(paths, 5.5e9, parameter="S12")
