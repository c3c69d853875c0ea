import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.app.cli import study as command
from trtc_hw.app.studies import BUILT_IN
from trtc_hw.app.studies.schema import Settings, load_study
from trtc_hw.solver.methods import METHODS

SWEEP = "[sweep]\npower_dbm = [0, 10]\n"


def test_the_defaults_are_the_papers():
    paper = {
        "groups": 2,
        "users_per_group": 2,
        "radius_m": 100,
        "path_loss_exponent": 3.6,
        "rician_factor_db": 5,
        "power_dbm": 10,
        "noise_dbm": -90,
        "tolerance": 1e-4,
    }
    assert paper.items() <= Settings().model_dump().items()


def test_built_in_studies_load_and_only_two_run_the_slow_method():
    assert set(BUILT_IN) == {
        *("convergence", "runtime", "power", "users", "distance"),
        *("pathloss", "elements", "slots", "calibration"),
    }
    slow = {name for name in BUILT_IN if "penalty" in load_study(name).methods}
    assert slow == {"convergence", "runtime"}
    assert load_study("elements").series == {"groups": (2, 4)}


def test_the_help_names_every_study_and_method():
    assert all(name in command._NAME_HELP for name in BUILT_IN)
    assert all(method in command._METHODS_HELP for method in METHODS)


def test_points_run_series_by_series():
    study = load_study(
        {
            "settings": {"radius_m": 50},
            "sweep": {"power_dbm": np.arange(2)},
            "series": {"elements": range(4, 6)},
        }
    )
    points = [(point.elements, point.power_dbm, point.radius_m) for point in study.points()]
    assert points == [(4, 0, 50), (4, 1, 50), (5, 0, 50), (5, 1, 50)]


def test_letter_case_and_a_windows_encoding_do_not_matter(tmp_path):
    path = tmp_path / "mine.toml"
    text = 'Methods = "Fast, MM"\r\n[Sweep]\r\nSlots = [4.0]\r\n[Series]\r\nMapping = ["Pulse"]'
    path.write_bytes(text.encode("utf-16"))
    plain = {"methods": ["fast", "mm"], "sweep": {"slots": [4]}, "series": {"mapping": ["pulse"]}}
    assert load_study(path) == load_study(plain)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trials = 3", "sweep is missing"),
        ("trails = 3\n" + SWEEP, "did you mean 'trials'"),
        ("elements = 3\n" + SWEEP, "belongs in the table 'settings'"),
        ("trials = 0\n" + SWEEP, "trials: input should be greater"),
        ("trials = true\n" + SWEEP, "give a number, not true"),
        ("seed = -1\n" + SWEEP, "seed: input should be greater"),
        ('methods = ["sdp"]\n' + SWEEP, "unknown method 'sdp'"),
        ("methods = []\n" + SWEEP, "choose from fast"),
        ('methods = ["mm", "mm"]\n' + SWEEP, "given twice"),
        (SWEEP + "elements = [4]", "it has power_dbm, elements"),
        (SWEEP + "[series]\npower_dbm = [1]", "in both"),
        (SWEEP + "[series]\nelements = [1, 2, 3, 4, 5, 6, 7]", "1 to 6 values"),
        (SWEEP + "[series]\ncell_bits = [1, 2]", "no effect unless slots"),
        (SWEEP + "[settings]\ngroups = 200", "400 users is above the limit"),
        (SWEEP + "[settings]\nslots = 8\ngroups = 12", "frames"),
        (SWEEP + '[settings]\nslots = 8\nconstellation = "ook"', "unknown constellation"),
        ("[sweep]\npower = [1]", "did you mean 'power_dbm'"),
        ("[sweep]\npower_dbm = 1", "square brackets"),
        ("[sweep]\npower_dbm = []", "1 to 100 values"),
        ("[sweep]\npower_dbm = [1, 1.0]", "a value twice"),
        ("[sweep]\nelements = [4.5]", "elements: input should be a valid integer"),
        ("[sweep]\nradius_m = [0]", "radius_m: input should be greater than 0"),
        ('[sweep]\nstart = ["random"]', "the x axis takes one of"),
        ('plot = "convergence"\n[sweep]\nelements = [1, 2, 3, 4, 5, 6, 7]', "one panel a point"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        load_study(path)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'power'"):
        load_study("powr")
