import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import InputError
from bmsd.settings.chemistry import CHEMISTRIES
from bmsd.settings.files import load_toml
from bmsd.settings.pack import Pack
from bmsd.settings.profile import load_profile

SMALLEST = 'format = 1\nname = "mine"\nchemistry = "nmc"\nsoc = [0, 0.5, 1]\nocv_v = [3.0, 3.7, 4.2]\n'


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_built_in_profile_suits_its_limits_and_credits_its_source(name):
    profile, volts = load_profile(f" {name.upper()} "), CHEMISTRIES[name]
    assert profile.chemistry == name
    assert profile.ocv(1) == pytest.approx(volts.full_v, abs=0.04)
    assert profile.ocv(0) < volts.floor_v
    assert "doi:" in profile.source


@given(st.sampled_from(list(CHEMISTRIES)), st.floats(-1, 2))
def test_soc_at_undoes_ocv_and_stops_at_the_ends(name, soc):
    profile = load_profile(name)
    assert profile.soc_at(profile.ocv(soc)) == pytest.approx(min(max(soc, 0), 1), abs=1e-9)


def test_a_profiles_path_counts_from_the_file_that_names_it(tmp_path):
    (tmp_path / "mine.toml").write_text(SMALLEST, encoding="utf-16")
    (tmp_path / "pack.toml").write_text('cells = 4\ncapacity_ah = 3\nchemistry = "mine.toml"')
    assert load_toml(tmp_path / "pack.toml", Pack).chemistry.ocv(0.25) == pytest.approx(3.35)


@pytest.mark.parametrize(
    ("value", "said"), [('"lpf"', "Did you mean lfp"), ("3", "in quotes"), ('"no.toml"', "cannot be read")]
)
def test_a_wrong_chemistry_is_explained(tmp_path, value, said):
    (tmp_path / "pack.toml").write_text(f"cells = 4\ncapacity_ah = 3\nchemistry = {value}")
    with pytest.raises(InputError, match=f"pack.toml:3: chemistry: .*{said}"):
        load_toml(tmp_path / "pack.toml", Pack)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("format = 1", "format = 2", ":1: format"),
        ('"nmc"', '"lfp"', ":3: chemistry: a half-full lfp cell"),
        ("0.5, 1]", "50, 100]", ":4: soc: must run from 0 to 1"),
        ("3.7, 4.2", "4.2", ":5: ocv_v: has 2 values"),
        ("3.7, 4.2", "3.7, 3.7", ":5: ocv_v: must rise"),
        ("4.2", "4200", ":5: ocv_v"),
        ("4.2]", "4.2]\n[circuit]\nfast_s = 0", ":7: circuit.fast_s"),
    ],
)
def test_a_wrong_profile_is_refused_by_line(tmp_path, old, new, said):
    (tmp_path / "mine.toml").write_text(SMALLEST.replace(old, new))
    with pytest.raises(InputError, match=said):
        load_profile(tmp_path / "mine.toml")
