"""Measure ratios of whole commands against their targets, and print them as Markdown tables.

It exits with 1 if a command fails, if two losses that should agree differ by more than 0.1%, or if a target is missed.
"""

import argparse
import os
import platform
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterable, Optional

from measure import AGREEMENT, Bench, Data, Run

WORK = ("inversions", "newton_steps", "hessian_products", "state_solves", "factorizations")


@dataclass
class Figure:
    what: str
    value: float
    runs: list[Run]
    same_loss: bool
    at_most: Optional[float] = None
    at_least: Optional[float] = None

    def target(self) -> str:
        return f"at most {self.at_most:g}" if self.at_most else f"at least {self.at_least:g}" if self.at_least else ""

    def fault(self) -> str:
        """Why the figure does not count, if it does not."""
        gap = abs(self.runs[0].loss / self.runs[-1].loss - 1)
        faults = ["not converged"] * (not all(run.converged for run in self.runs))
        return ", ".join(faults + [f"losses differ by {gap:.2%}"] * (self.same_loss and not gap <= AGREEMENT))

    def met(self) -> bool:
        return (self.at_least or 0) <= self.value <= (self.at_most or float("inf"))


def ratio(first: Run, second: Run, same_loss: bool = True, at_most: Optional[float] = None,
          at_least: Optional[float] = None) -> Figure:
    return Figure(f"time: {first.name} / {second.name}", first.seconds / second.seconds, [first, second], same_loss,
                  at_most, at_least)


def against_invert(bench: Bench, data: Data, at_most: float) -> list[Figure]:
    return [ratio(bench.learn(data), bench.invert(data), at_most=at_most)]


def against_scipy(bench: Bench, data: Data, at_least: float) -> list[Figure]:
    return [ratio(bench.scipy(data), bench.learn(data), at_least=at_least)]


def scaling(bench: Bench, small: int, large: int) -> list[Figure]:
    first, second = bench.learn(bench.linear(large)), bench.learn(bench.linear(small))
    memory = Figure(f"memory: {first.name} / {second.name}", first.megabytes / second.megabytes, [first, second],
                    same_loss=False, at_most=12)
    return [ratio(first, second, same_loss=False, at_most=15), memory]


def two_ranks(bench: Bench, n: int) -> list[Figure]:
    return [ratio(bench.learn(bench.linear(n)), bench.learn(bench.linear(n), ranks=2), at_least=1.5)]


def cube(bench: Bench, n: int) -> list[Figure]:
    run = bench.learn(bench.linear(n, dimension=3))
    return [Figure(f"GB: {run.name}", run.megabytes / 1000, [run], same_loss=False, at_most=8)]


def samples(bench: Bench, n: int) -> list[Figure]:
    return [ratio(bench.learn(bench.samples(n, 12)), bench.learn(bench.linear(n)), same_loss=False, at_most=6)]


def paper_linear(bench: Bench, n: int) -> list[Figure]:
    return [ratio(bench.learn(bench.linear(n), "-bilevel_optimizer_type paper"), bench.learn(bench.linear(n)))]


def paper_bilinear(bench: Bench, n: int) -> list[Figure]:
    data, sp = bench.bilinear(n), "-bilevel_problem_inversion sp"
    return [ratio(bench.learn(data, f"-bilevel_optimizer_type paper {sp}"), bench.learn(data)),
            ratio(bench.invert(data, sp), bench.invert(data))]


def against_search(bench: Bench, data: Data) -> list[Figure]:
    return [ratio(bench.search(data), bench.learn(data))]


# Each case takes the bench, and a function that turns a full grid size into the one to use.
CASES: dict[str, Callable[[Bench, Callable[[int], int]], list[Figure]]] = {
    "invert-linear": lambda bench, size: against_invert(bench, bench.linear(size(512)), at_most=3),
    "invert-bilinear": lambda bench, size: against_invert(bench, bench.bilinear(size(128)), at_most=6),
    "scipy-linear-256": lambda bench, size: against_scipy(bench, bench.linear(size(256)), at_least=10),
    "scipy-linear-512": lambda bench, size: against_scipy(bench, bench.linear(size(512)), at_least=20),
    "scipy-bilinear": lambda bench, size: against_scipy(bench, bench.bilinear(size(64)), at_least=30),
    "scaling": lambda bench, size: scaling(bench, size(256), size(810)),
    "ranks": lambda bench, size: two_ranks(bench, size(810)),
    "cube": lambda bench, size: cube(bench, size(128)),
    "samples": lambda bench, size: samples(bench, size(256)),
    "paper-linear": lambda bench, size: paper_linear(bench, size(128)),
    "paper-bilinear": lambda bench, size: paper_bilinear(bench, size(64)),
    "search-linear": lambda bench, size: against_search(bench, bench.linear(size(128))),
    "search-bilinear": lambda bench, size: against_search(bench, bench.bilinear(size(64))),
}


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*cells: str) -> None:
    print()
    print_row(cells)
    print_row(["---"] * len(cells))


def report_case(name: str, bench: Bench, quick: bool) -> bool:
    """Print a case's rows, and say whether it passed. Targets hold for the full sizes only."""
    try:
        figures = CASES[name](bench, lambda n: max(n // 8, 12) if quick else n)
    except RuntimeError as error:
        print_row([name, " ".join(str(error).split()), "", "", "FAILED"])
        return False
    passed = True
    for figure in figures:
        missed = not quick and not figure.met()
        verdict = figure.fault() or ("MISSED" if missed else "met" if figure.target() and not quick else "")
        print_row([name, figure.what, f"{figure.value:.3g}", "" if quick else figure.target(), verdict])
        passed &= not figure.target() or not (figure.fault() or missed)
    return passed


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GB; "
            f"load at the start {os.getloadavg()[0]:.1f}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"names, or how they begin (default: all): {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="grids an eighth as wide, to which no target applies")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each short command, whose median counts (3)")
    parser.add_argument("--keep", type=Path, metavar="DIRECTORY", help="keep the data and the results there")
    options = parser.parse_args()
    for word in options.cases:
        if not any(name.startswith(word) for name in CASES):
            parser.error(f"no case begins with {word}; the cases are {', '.join(CASES)}")
    names = [name for name in CASES if name.startswith(tuple(options.cases) or "")]

    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, 1 if options.quick else max(options.repeats, 1))
        print_head("case", "figure", "measured", "target", "")
        passed = [report_case(name, bench, options.quick) for name in names]
    print_head("command", "seconds", "peak MB", "loss", *(kind.replace("_", " ") for kind in WORK))
    for run in bench.runs.values():
        print_row([run.name, f"{run.seconds:.2f}", f"{run.megabytes:.0f}", f"{run.loss:.6g}",
                   *(run.work.get(kind, "") for kind in WORK)])
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
