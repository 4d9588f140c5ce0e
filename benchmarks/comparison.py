"""Redraw the comparison in docs/strategies.md and its picture: `python -m benchmarks.comparison`."""

import io

from PIL import Image  # comes with matplotlib

from bmsd.lab.scenario import CONTENDERS, load_scenario
from bmsd.lab.scores import comparison, score
from bmsd.lab.simulation import simulate
from bmsd.lab.simulation_plot import draw

from .figures import DOCS, write_section

PICTURED = "lfp-solar", ("soc", "voltage", "pulse", "off")


def main() -> None:
    for name in ("nmc-ebike", "lfp-solar"):
        scenario = load_scenario(name)
        ideal, runs = (
            simulate(scenario, None),
            {strategy: simulate(scenario, strategy) for strategy in CONTENDERS},
        )
        lines = comparison(
            {strategy: score(run, ideal) for strategy, run in runs.items()}, score(ideal, ideal)
        )
        print(name, *lines, "", sep="\n", flush=True)
        write_section(DOCS / "strategies.md", name, lines)
        if name == PICTURED[0]:
            title, image = f"{name}, seed 0, {scenario.days:g} simulated days", io.BytesIO()
            draw({strategy: runs[strategy] for strategy in PICTURED[1]}, ideal, title).savefig(image, dpi=100)
            small = Image.open(image).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "strategies.png", optimize=True)


if __name__ == "__main__":
    main()
