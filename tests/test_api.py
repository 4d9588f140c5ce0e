import re
import subprocess
import sys

import bmsd
from tests.support import ROOT

PAGE = (ROOT / "docs/reference/api.md").read_text()


def test_the_example_prints_what_the_page_says(capsys):
    program, printed = re.findall(r"(?s)```\w+\n(.*?)```", PAGE)
    exec(program, {})
    assert capsys.readouterr().out == printed


def test_every_declared_name_loads_and_is_on_the_page():
    first_column = "".join(re.findall(r"(?m)^\|(.*?)\|", PAGE))
    assert sorted(re.findall(r"`(\w+)`", first_column)) == sorted(bmsd.__all__)
    assert [getattr(bmsd, name).__name__ for name in bmsd.__all__] == bmsd.__all__
    assert set(bmsd.__all__) <= set(dir(bmsd))
    assert not hasattr(bmsd, "Balancer")


def test_importing_the_package_loads_nothing_and_the_controller_no_daemon():
    program = "import sys, bmsd; print(*sys.modules); bmsd.Controller; print(*sys.modules)"
    lines = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    before, after = (set(line.split()) for line in lines)
    assert {name for name in before if name.startswith(("bmsd.", "pydantic"))} == {"bmsd._moved"}
    assert "bmsd.controller" in after
    assert not after & {"bmsd.daemon", "bmsd.outputs", "aiomqtt", "structlog", "click", "numpy"}
