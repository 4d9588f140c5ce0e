import ast
import re
from pathlib import Path

from bmsd_drivers import Clock
from tests.drivers.bq769x2.rig import Rig
from tests.drivers.bus.adapter import Adapter

PAGE = (Path(__file__).parents[3] / "docs/development/emulators.md").read_text()
ALONE, EMULATED = (code for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if "Bq769x2" in code)


async def run(source):
    await eval(compile(source, "emulators.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {})


async def test_five_lines_read_the_cells(tmp_path, monkeypatch, capsys):
    rig = Rig(clock=Clock())
    await run(ALONE.replace("/dev/i2c-1", str(Adapter(tmp_path, monkeypatch, rig.bus).path)))
    assert capsys.readouterr().out == f"{tuple(rig.bench.cells_v)}\n"
    assert len(ALONE.splitlines()) == 5


async def test_the_emulator_example_bleeds(capsys):
    await run(EMULATED)
    assert capsys.readouterr().out == "0b101\n"
