"""Solve `heat_source`, and draw the README's picture to docs/images/heat_source.png."""

from pathlib import Path

from matplotlib.figure import Figure

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile

if __name__ == "__main__":
    file = ProblemFile("heat_source")
    result = fr.minimize(file.problem({}), **file.options)
    panels = {
        "Heat source": (result.control, "RdBu_r"),
        "Mean temperature": (result.state_mean, "inferno"),
        "Variance of the temperature": (result.state_variance, "viridis"),
    }
    figure = Figure(figsize=(9.6, 2.8), layout="constrained")
    for axes, (title, (function, colours)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        space, values = function.function_space, function.x.array
        x, y, _ = space.tabulate_dof_coordinates().T
        limits = {"vmin": -values.max()} if function is result.control else {}
        figure.colorbar(axes.tripcolor(x, y, space.dofmap.list, values, cmap=colours, **limits))
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    figure.savefig(Path(__file__).parents[1] / "docs/images/heat_source.png", dpi=90)
