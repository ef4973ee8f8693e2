"""Reproduces the tables and landscapes of Holler, Kunisch and Barnard (2018) with the bilevel command.

It prints Markdown tables, and leaves the result files, their logs and the pictures in a folder. The exit status is 1
if any run did not converge. $BILEVEL names the command, and $MPIEXEC the launcher.
"""

import argparse
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py

# The rows as printed: penalties, weights, loss.
Row = tuple[str, tuple[float, ...], float]
PRINTED: dict[int, list[Row]] = {
    1: [("l2", (3.96e-5,), 1.6944), ("dx", (2.86e-7,), 298.32), ("dy", (1.37e-6,), 292.13),
        ("l2,dx", (1.21e-5, 3.78e-8), 1.3169), ("l2,dy", (1.58e-5, 5.63e-7), 0.35062),
        ("dx,dy", (1.27e-8, 2.03e-7), 0.20995), ("l2,dx,dy", (7.04e-7, 1.25e-8, 2.04e-7), 0.20972)],
    2: [("l2", (1.75e-5,), 1.2802), ("dx", (1.04e-7,), 66.671), ("dy", (4.50e-7,), 68.41),
        ("l2,dx", (3.91e-6, 2.15e-8), 0.89223), ("l2,dy", (6.17e-6, 2.07e-7), 0.21795),
        ("dx,dy", (4.99e-9, 7.34e-8), 0.11918), ("l2,dx,dy", (-5.43e-7, 5.09e-9, 7.22e-8), 0.11881)],
    3: [("l2", (1.15e-4,), 0.73853), ("l2,dx", (3.52e-5, 3.33e-6), 0.23291), ("l2,dy", (3.94e-5, 9.22e-7), 0.48599),
        ("dx,dy", (2.49e-7, 1.52e-7), 0.16802), ("l2,dx,dy", (9.62e-8, 4.45e-7, 1.09e-7), 0.16603)],
    4: [("l2", (1.22e-4,), 0.66463), ("l2,dx", (4.45e-5, 1.38e-6), 0.21964), ("l2,dy", (2.71e-7, 2.93e-8), 0.80672),
        ("dx,dy", (1.25e-7, 3.22e-8), 0.12461), ("l2,dx,dy", (9.82e-8, 1.23e-7, 3.62e-8), 0.12476)],
}


@dataclass
class Setting:
    name: str
    options: str
    divisor: float = 1  # of the derivatives' weights, to compare them with the printed ones


# Tables 1 and 2 do not follow from their captions, but they do from the fitted settings: see docs/paper.md.
SETTINGS = {
    1: [Setting("fitted", "-model linear -gamma 0.4 -noise 0.0289 -measurements 1", 4),
        Setting("stated", "-model linear -gamma 0.1 -noise 0.1 -measurements 1")],
    2: [Setting("fitted", "-model linear -gamma 0.4 -noise 0.0289 -measurements 5", 4),
        Setting("stated", "-model linear -gamma 0.1 -noise 0.1 -measurements 5")],
    3: [Setting("stated", "-model bilinear -noise 0.03 -measurements 5")],
    4: [Setting("stated", "-model bilinear -noise 0.03 -measurements 20")],
}
ONE_WEIGHT = "-penalties l2 -alpha_min 1e-6 -alpha_max 1e-1 -scan_points 31"
LANDSCAPES = {
    "l2_noise10": f"-noise 0.1 {ONE_WEIGHT}",
    "l2_noise5": f"-noise 0.05 {ONE_WEIGHT}",
    "l2_noise1": f"-noise 0.01 {ONE_WEIGHT}",
    "l2_dx_noise1": "-n 64 -noise 0.01 -penalties l2,dx -alpha_min 1e-6,1e-8 -alpha_max 1e-2,1e-4 -scan_points 17",
}
PARTS = [*(f"table{number}" for number in PRINTED), "landscapes"]


class Runner:
    """Runs the command, and remembers the runs that did not converge."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.command = Path(shutil.which(os.environ.get("BILEVEL", "bilevel")) or sys.exit("bilevel was not found"))
        self.launcher = [os.environ.get("MPIEXEC", "mpiexec"), "-n", str(arguments.ranks)] * (arguments.ranks > 1)
        self.more = arguments.options.split()
        self.folder: Path = arguments.folder
        self.unconverged: list[str] = []
        self.folder.mkdir(parents=True, exist_ok=True)

    def run(self, verb: str, name: str, options: str) -> Path:
        result, log = self.folder / f"{name}.h5", self.folder / f"{name}.log"
        words = options.split() + self.more
        merged = dict(zip(words[::2], words[1::2]))
        command = [*self.launcher, str(self.command), verb, *(word for pair in merged.items() for word in pair)]
        result.unlink(missing_ok=True)
        with log.open("w") as output:
            status = subprocess.run([*command, "-output", result], stdout=output, stderr=output, check=False).returncode
        if status not in (0, 1) or not result.exists():
            sys.exit(f"{' '.join(command)} failed:\n{log.read_text()}")
        if status:
            self.unconverged.append(name)
        return result

    def plot(self, result: Path) -> Path:
        subprocess.run([self.command.with_name("bilevel-plot"), result], stdout=subprocess.DEVNULL, check=True)
        return result.with_suffix(".png")


def listing(weights: list[float] | tuple[float, ...]) -> str:
    return ", ".join(f"{weight:.1e}" for weight in weights)


def cells(result: Path, divisor: float) -> list[str]:
    """The weights, with those on a bound in brackets, and the loss."""
    with h5py.File(result) as file:
        if not file["converged"][()]:
            return ["not converged", file["reason"].asstr()[()]]
        weights = [(listing([weight if name == "l2" else weight / divisor]), bound)
                   for name, weight, bound in zip(file["penalties"].asstr(), file["alpha"], file["bound"])]
        return [", ".join(f"({text})" if bound else text for text, bound in weights), f"{file['loss'][()]:.4g}"]


def print_row(row: list[str]) -> None:
    print(f"| {' | '.join(row)} |", flush=True)


def print_header(title: str, row: list[str]) -> None:
    print(f"\n### {title}\n")
    print_row(row)
    print("|" + "---|" * len(row))


def table(runner: Runner, number: int) -> None:
    settings = SETTINGS[number]
    sources = ["printed", *(setting.name for setting in settings)]
    print_header(f"Table {number}",
                 ["penalties", *(f"{source} {what}" for source in sources for what in ("weights", "loss"))])
    for penalties, weights, loss in PRINTED[number]:
        row = [f"`{penalties}`", listing(weights), f"{loss:.4g}"]
        for setting in settings:
            name = f"table{number}_{setting.name}_{penalties.replace(',', '_')}"
            result = runner.run("learn", name, f"{setting.options} -penalties {penalties}")
            row += cells(result, setting.divisor)
        print_row(row)
    print(f"\nThe last row is drawn in {runner.plot(result)}.")


def landscapes(runner: Runner) -> None:
    print_header("Landscapes", ["picture", "weights of the lowest point", "loss"])
    for name, options in LANDSCAPES.items():
        result = runner.run("scan", f"landscape_{name}", f"-model linear {options}")
        with h5py.File(result) as file:
            lowest = [listing(list(file["alpha"])), f"{file['loss'][()]:.4g}"] if "alpha" in file else ["", ""]
        print_row([str(runner.plot(result)), *lowest])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--folder", type=Path, default=Path("paper"), help="where the files go (default: paper)")
    parser.add_argument("--ranks", type=int, default=1, help="MPI ranks for each run (default: 1)")
    parser.add_argument("--options", default="", help='options with values for every run, such as "-seed 3 -n 32"')
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}; choose among {', '.join(PARTS)}")
    if len(arguments.options.split()) % 2:
        parser.error("each of the --options needs one value")
    runner = Runner(arguments)
    for part in arguments.parts or PARTS:
        if part == "landscapes":
            landscapes(runner)
        else:
            table(runner, int(part.removeprefix("table")))
    if runner.unconverged:
        print(f"\nNot converged: {', '.join(runner.unconverged)}", file=sys.stderr)
    return 1 if runner.unconverged else 0


if __name__ == "__main__":
    sys.exit(main())
