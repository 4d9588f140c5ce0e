"""`bmsd simulate`: compare strategies on a simulated pack."""

import contextlib
import json
from dataclasses import asdict
from pathlib import Path

import click

from bmsd.errors import InputError
from bmsd.simulation.runner import ROWS, Run, check, simulate
from bmsd.simulation.scenario import CONTENDERS, Contender, Scenario, built_in, load_scenario
from bmsd.simulation.scores import comparison, score

from .output import plot_format, progress_bar, replacing, same_file


@click.command(epilog=f"\b\nBuilt-in scenarios:\n  {(chr(10) + '  ').join(built_in())}")
@click.argument("name", metavar="SCENARIO")
@click.option(
    "--strategy",
    "chosen",
    multiple=True,
    type=click.Choice(CONTENDERS, case_sensitive=False),
    help="A strategy to simulate. Repeat the option to compare several. By default, the scenario's own.",
)
@click.option(
    "--seed",
    type=int,
    default=0,
    metavar="N",
    help="The random seed. Each seed gives a different set of cells.",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print JSON: an object for one strategy, or a list for several."
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw a chart in this .png, .svg or .pdf file.",
)
def command(name: str, chosen: tuple[Contender, ...], seed: int, as_json: bool, plot: Path | None) -> None:
    """Compare balancing strategies on a simulated pack.

    SCENARIO is a TOML file or one of the names below. The pack is balanced by the same code as in
    `bmsd run`. The scores come from the pack's true state, which that code never sees.
    """
    scenario = load_scenario(name)
    strategies = list(dict.fromkeys(chosen or scenario.strategies))
    for strategy in strategies:
        check(scenario, strategy)
    if plot:
        plot_format(plot)  # a wrong name is refused before the work, not after it
    if plot and same_file(plot, Path(name)):
        raise InputError(f"--plot {plot} would overwrite the scenario. Choose another name.")

    title = f"{click.format_filename(name, shorten=True)}, seed {seed}, {scenario.days:g} simulated days"
    with contextlib.ExitStack() as files:
        if plot:  # a missing library or folder shows before the wait, not after it
            from bmsd.simulation.plot import draw

            image = files.enter_context(replacing(plot))
        ideal, runs = _run_all(scenario, strategies, seed)
        if plot:
            draw(runs, ideal, title).savefig(image, format=plot_format(plot), dpi=100)

    scores = {strategy: score(run, ideal) for strategy, run in runs.items()}
    if as_json:
        about = {"scenario": name, "seed": seed, "days": scenario.days}
        objects = [{**about, "strategy": strategy, **asdict(each)} for strategy, each in scores.items()]
        click.echo(json.dumps(objects if len(objects) > 1 else objects[0], indent=2))
    else:
        description = "".join(filter(str.isprintable, scenario.description))
        click.echo("\n".join([*filter(None, (title, description)), *comparison(scores, score(ideal, ideal))]))


def _run_all(scenario: Scenario, strategies: list[Contender], seed: int) -> tuple[Run, dict[str, Run]]:
    length = ROWS * len(strategies)
    with progress_bar(length) as bar:
        ideal, runs = simulate(scenario, None, seed), dict[str, Run]()
        for strategy in strategies:
            bar.label = f"{strategy:12}"
            runs[strategy] = simulate(scenario, strategy, seed, lambda: bar.update(1))
        bar.update(max(length - bar.pos, 0))
    return ideal, runs
