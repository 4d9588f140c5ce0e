"""Redraw the strategies on the evidence page, tables and picture: `python -m benchmarks.comparison`."""

from bmsd.simulation.plot import draw
from bmsd.simulation.runner import simulate
from bmsd.simulation.scenario import CONTENDERS, load_scenario
from bmsd.simulation.scores import comparison, score

from .figures import DOCS, PAGE, write_section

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
        write_section(PAGE, name, lines)
        if name == PICTURED[0]:
            title = f"{name}, seed 0, {scenario.days:g} simulated days"
            figure = draw({strategy: runs[strategy] for strategy in PICTURED[1]}, ideal, title)
            figure.savefig(DOCS / "images/strategies.png", dpi=90, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main()
