import shutil

import pytest

from cellgauge.schemas.errors import InputError, UnknownAssetError
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.profile import BUILT_IN


def load(folder, rules):
    path = folder / "fleet.toml"
    path.write_text(f"version = 1\nassets = [{rules}]")
    return Fleet.load(path)


def test_the_first_rule_that_matches_wins(tmp_path):
    fleet = load(
        tmp_path,
        """{match = "a/[1]", profile = "lead-carbon", capacity_ah = 10},
           {match = "a/*", profile = "lead-carbon", capacity_ah = 20}""",
    )
    sizes = [fleet.battery(name).profile.capacity_ah for name in ("a/1", "a/[1]", "a/2")]
    assert sizes == [10, 10, 20]
    with pytest.raises(UnknownAssetError, match="'A/1'"):
        fleet.battery("A/1")


def test_a_profile_is_found_beside_the_fleet_file(tmp_path):
    shutil.copy(BUILT_IN / "lead-carbon.toml", tmp_path / "mine.toml")
    assert load(tmp_path, '{profile = "mine.toml"}').battery("x").profile.capacity_ah == 500


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ("", "assets"),
        ("{", "not valid TOML"),
        ('{profile = "lead-carbon", seires = 2}', "seires"),
        ('{profile = "lead-carbon", capacity_ah = nan}', "capacity_ah"),
        ('{profile = "lead-carbon", denoise = {alpha = 2}}', "alpha"),
        ('{profile = "absent.toml"}', "absent.toml"),
    ],
)
def test_an_unusable_file_names_the_cause_in_one_line(tmp_path, rules, cause):
    with pytest.raises(InputError, match=cause) as error:
        load(tmp_path, rules)
    assert "\n" not in str(error.value)


def test_settings_given_directly_are_checked_too():
    with pytest.raises(InputError, match="initial_soc"):
        Fleet.uniform("lead-carbon", initial_soc=80)
