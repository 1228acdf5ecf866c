"""Solve the aquifer for the mean and for CVaR, and compare the two controls on new samples.

    python benchmarks/risk_picture.py

Prints the figures and draws docs/images/aquifer_risk.png. It also runs under mpiexec.
"""

import argparse
import runpy
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import fem_robust as fr

ROOT = Path(__file__).parents[1]
QUANTILE = 0.9
LABELS = {"mean": "Designed for the mean", "cvar": f"Designed for CVaR at {QUANTILE:.0%}"}


def draw(tails: dict, path: Path) -> None:
    """Plot the chance of exceeding each cost, on a logarithmic axis that shows the tail."""
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for (risk, tail), colour in zip(tails.items(), ("#0072b2", "#d55e00"), strict=True):
        chances = [100 * (1 - probability) for probability in tail.quantiles]
        axes.semilogy(list(tail.quantiles.values()), chances, color=colour, linewidth=2, label=LABELS[risk])
    axes.axhspan(1, 100 * (1 - QUANTILE), color="0.93", zorder=0, label="The tail that CVaR averages")
    axes.set(xlabel="Cost: squared shortfall plus pumping (m²)", ylabel="Aquifers that cost more")
    axes.set(xlim=(0, None), ylim=(1, 100))
    axes.set_yticks([1, 3, 10, 30, 100], ["1%", "3%", "10%", "30%", "100%"])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", type=int, default=4)
    parser.add_argument("--max-seconds", type=float, help="the limit for each solve")
    parser.add_argument("--out", type=Path, default=ROOT / "docs/images/aquifer_risk.png")
    given = parser.parse_args()

    aquifer, root = runpy.run_path(str(ROOT / "forms/aquifer.py")), MPI.COMM_WORLD.rank == 0
    problems = {
        risk: aquifer["problem"](risk=risk, quantile=QUANTILE, levels=given.levels) for risk in LABELS
    }
    tails = {}
    for risk, problem in problems.items():
        result = fr.minimize(problem, max_seconds=given.max_seconds, progress=False)
        if not result.converged:
            raise SystemExit(f"{LABELS[risk]}: {result.message}")
        mean, tail = (fr.evaluate(problems[measure], result.control) for measure in ("mean", "cvar"))
        tails[risk] = tail
        if root:
            rates = zip(aquifer["WELLS"], result.control.x.array, strict=True)
            print(f"{LABELS[risk]}, in {result.seconds:.0f} s")
            print("  rates, m^3/h ", ", ".join(f"{well} {rate:.1f}" for well, rate in rates))
            print(f"  mean cost     {mean.cost:.3f} +- {mean.cost_error:.3f}")
            print(f"  CVaR          {tail.cost:.3f} +- {tail.cost_error:.3f}")
            print("  quantiles    ", ", ".join(f"{p:.0%} {tail.quantiles[p]:.2f}" for p in (0.5, 0.9, 0.99)))
    if root:
        draw(tails, given.out)


if __name__ == "__main__":
    main()
