import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.config import load_config
from tests.support import ROOT

GOOD = """\
state_dir = "state"  # 25 °C

[mqtt]
host = "localhost"

[[pack]]
name = "shed"
chip = "bq76952"
bus = "/dev/i2c-1"
cells = 13
chemistry = "lfp"
capacity_ah = 10

[pack.balancing]
strategy = "voltage"
"""
SECOND = (
    '[[pack]]\nname = "{}"\nchip = "bq76952"\nbus = "{}"\ncells = 4\nchemistry = "nmc"\ncapacity_ah = 2\n'
)


@pytest.fixture
def check(tmp_path):
    def run(text):
        path = tmp_path / "bmsd.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return CliRunner().invoke(main, ["check", "-c", str(path)], catch_exceptions=False)

    return run


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_is_valid(path):
    assert load_config(path).pack[0].chip in path.read_text()


def test_defaults_follow_the_chemistry_and_paths_the_file(tmp_path, check):
    assert check(GOOD).exit_code == 0
    config = load_config(tmp_path / "bmsd.toml")
    assert config.state_dir == tmp_path / "state"
    assert (config.pack[0].balancing.start_voltage_v, config.pack[0].alarms.cell_max_v) == (3.4, 3.65)


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.encode("cp1252"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r"),
        GOOD.replace("lfp", "LFP").replace("bq76952", "BQ76952").replace('"voltage"', '"Voltage"'),
        GOOD.replace("cells", "Cells").replace("[mqtt]", "[MQTT]").replace("strategy", "STRATEGY"),
        "```toml\n" + GOOD.replace(" = ", "\xa0=\xa0") + "```\n",
    ],
    ids=["bom", "utf16", "utf16be", "cp1252", "crlf", "cr", "values", "keys", "pasted"],
)
def test_an_ordinary_file_reads_like_a_clean_one(check, saved):
    assert check(saved).output == check(GOOD).output


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (GOOD + "max_cell = 2", ":16: pack[1].balancing.max_cell: unknown key. Did you mean max_cells?"),
        (
            GOOD + "stop_delta_mv = 40",
            ":16: pack[1].balancing.stop_delta_mv: 40 must be below start_delta_mv (30)",
        ),
        (GOOD + "floor_v = 3.8", "floor_v: 3.8 V is wrong for this lfp pack. Choose 2.8 to 3.4."),
        (GOOD + "start_voltage_v = 3.3", "start_voltage_v: 3.3 V is wrong for this lfp pack"),
        (
            GOOD + "pause_temperature_c = 40",
            "resume_temperature_c: 45 must be below pause_temperature_c (40)",
        ),
        (GOOD + "max_cells = true", "max_cells: should be a number"),
        (GOOD + "settle_s = nan", "settle_s: should be a finite number"),
        (GOOD + "max_power_w = 0.01", "max_power_w: is less than one full cell makes"),
        (
            GOOD.replace('"voltage"', '"pulse"'),
            ":15: pack[1].balancing.strategy: `pulse` has to halt the charger",
        ),
        (GOOD.replace('"voltage"', '"volts"'), "strategy: should be 'voltage', 'soc'"),
        (
            GOOD.replace("bq76952", "bq76925"),
            ":8: pack[1].chip: 'bq76925' is not a chip that bmsd knows. Did you",
        ),
        (GOOD.replace("lfp", "lpf"), ":11: pack[1].chemistry: "),
        (GOOD.replace("13", "17"), ":10: pack[1].cells: "),
        (GOOD.replace("= 10", "= -1"), ":12: pack[1].capacity_ah: should be greater than"),
        (GOOD.replace("= 10", "= 10\npoll_interval_s = 30"), "Lower poll_interval_s"),
        (GOOD.replace("= 10", "= 10\nsim_speed = 30"), "sim_speed: a real pack runs in real time"),
        (GOOD.replace("capacity_ah = 10", ""), ":6: pack[1].capacity_ah: is missing"),
        (GOOD.replace('"shed"', '"a/#"'), ":7: pack[1].name: may hold letters, digits"),
        (GOOD.replace('"/dev/i2c-1"', '"i2c-1"'), ':9: pack[1].bus: should be a path such as "/dev/i2c-1"'),
        (GOOD.replace('"localhost"', '"mqtt://x"'), ":4: mqtt.host: should be a name or an address"),
        (GOOD.replace('"localhost"', '"x:1883"'), "Give the port as `port`"),
        (GOOD.replace("[[pack]]", "[pack]"), "double brackets"),
        (GOOD + SECOND.format("Shed", "sim"), ":17: pack[2].name: Shed is taken"),
        (GOOD + SECOND.format("barn", "/dev/../dev/i2c-1"), "pack[2].bus: this is shed's chip"),
        (GOOD.replace("= 10", "= 10,5"), "line 12"),
        (GOOD.replace("shed", "séd").encode("cp1252"), ":7: is not UTF-8"),
        ("", "pack: is missing"),
        ("\n", "bmsd.toml: is empty"),
        ("# [[pack]]", "bmsd.toml: holds only comments"),
        ("a = " + "[" * 5000, "nested deeper"),
        ("a" + ".a" * 100_000 + " = 1", "nested deeper"),
        ("a." * 30_000 + "a = [1,2]", "nested deeper"),
        ("b = {c = 1, " + "a." * 30_000 + "a = 1}", "nested deeper"),
        ("a = " + '"\\' * 400_000, "not valid TOML"),
        ("#" * 2**21, "larger than the limit"),
        (b"\x00\xff\xfe\x80" * 50, "bmsd.toml"),
    ],
    ids=lambda value: "" if len(value) > 60 else None,
)
def test_a_mistake_is_refused_with_the_file_the_key_and_the_cause(check, text, said):
    result = check(text)
    assert result.exit_code == 2
    assert "bmsd.toml" in result.stderr
    assert said in result.stderr


def test_a_missing_file_is_named():
    result = CliRunner().invoke(main, ["run", "-c", "/no/such.toml"])
    assert (result.exit_code, result.stderr) == (
        2,
        "bmsd: /no/such.toml: cannot be read: No such file or directory\n",
    )


@pytest.mark.parametrize("line", ['password = "hunter2"', 'username = "u"\npassword_env = "hunter2!"'])
def test_a_password_in_the_file_is_refused_without_being_repeated(check, line):
    result = check(GOOD.replace("[mqtt]", f"[mqtt]\n{line}"))
    assert result.exit_code == 2
    assert "password_" in result.stderr
    assert "hunter2" not in result.output


@pytest.mark.parametrize("line", ['username = "u"\npassword_file = "gone"', 'tls = { ca_file = "gone" }'])
def test_a_missing_secret_is_found_by_check(check, line):
    result = check(GOOD.replace("[mqtt]", f"[mqtt]\n{line}"))
    assert result.exit_code == 2
    assert "gone: cannot be read" in result.stderr


def test_check_says_that_an_untimed_chip_needs_the_opt_in(check):
    assert "nothing is bled until allow_untimed_bleed" in check(GOOD.replace("bq76952", "bq76940")).output
