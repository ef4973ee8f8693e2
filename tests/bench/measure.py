"""Runs whole commands, and records their time, their memory and the work that they report."""

import os
import statistics
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

import h5py
import numpy as np
from scipy import optimize

AGREEMENT = 1e-3  # how far the losses of two runs may differ for their times to be compared
LONG = 30.0  # seconds after which a command is not repeated


@dataclass
class Data:
    """A data file, and the options that go with it."""

    name: str
    path: Path
    options: list[str]


@dataclass
class Run:
    name: str
    seconds: float
    megabytes: float  # the peaks of all ranks, added up
    loss: float
    work: dict[str, int]
    result: Path
    converged: bool = True


class Bench:
    """Each command is measured once, however many cases need it."""

    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.command = os.environ["BILEVEL"]
        self.runs: dict[str, Run] = {}

    def execute(self, name: str, command: Sequence[object], ranks: int = 1, repeats: int = 1) -> Run:
        result, peaks = self.folder / f"{name}.h5", self.folder / "peaks"
        launcher = [os.environ.get("MPIEXEC", "mpiexec"), "-n", ranks] if ranks > 1 else []
        words = [*launcher, "/usr/bin/time", "-q", "-a", "-o", peaks, "-f", "%M", *command, "-output", result]
        times: list[float] = []
        while len(times) < repeats and max(times, default=0) < LONG:
            peaks.unlink(missing_ok=True)
            result.unlink(missing_ok=True)
            start = time.perf_counter()
            done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
            times.append(time.perf_counter() - start)
            if done.returncode not in (0, 1) or not result.exists():
                raise RuntimeError(f"{name} exited with {done.returncode}: {done.stderr.strip()[-500:]}")
        with h5py.File(result) as file:
            work = {kind: int(count[()]) for kind, count in file.get("work", {}).items()}
            loss = float(file["loss"][()]) if "loss" in file else np.nan
        megabytes = sum(map(int, peaks.read_text().split())) * 1024 / 1e6
        return Run(name, statistics.median(times), megabytes, loss, work, result, done.returncode == 0)

    def measure(self, name: str, command: Sequence[object], ranks: int = 1) -> Run:
        if name not in self.runs:
            self.runs[name] = self.execute(name, command, ranks, self.repeats)
            print(f"{name}: {self.runs[name].seconds:.2f} s", file=sys.stderr)
        return self.runs[name]

    def simulate(self, name: str, options: str, *how: object) -> Data:
        data = Data(name, self.folder / f"{name}.h5", options.split())
        if not data.path.exists():
            self.execute(name, [self.command, "simulate", *data.options, *how, "-seed", 1])
        return data

    def linear(self, n: int, dimension: int = 2) -> Data:
        return self.simulate(f"linear {n}^{dimension}", f"-model linear -dim {dimension}", "-n", n, "-noise", 0.1)

    def bilinear(self, n: int) -> Data:
        return self.simulate(f"bilinear {n}^2", "-model bilinear", "-n", n, "-noise", 0.03, "-measurements", 5)

    def samples(self, n: int, count: int) -> Data:
        """The linear example's field, then copies of it that are shifted at random and scaled."""
        random, truths = np.random.default_rng(1), self.folder / "truths.h5"
        with h5py.File(self.linear(n).path) as example, h5py.File(truths, "w") as file:
            first = example["truth"][0]
            file["truth"] = [first] + [random.uniform(0.7, 1.3) * np.roll(first, random.integers(n, size=2), (0, 1))
                                       for _ in range(count - 1)]
        return self.simulate(f"linear {n}^2, {count} samples", "-model linear", "-data", truths, "-noise", 0.1)

    def learn(self, data: Data, options: str = "", ranks: int = 1) -> Run:
        name = ", ".join(filter(None, [data.name, f"learn {options}".strip(), f"{ranks} ranks" * (ranks > 1)]))
        return self.measure(name, [self.command, "learn", *data.options, "-data", data.path, *options.split()], ranks)

    def invert(self, data: Data, options: str = "") -> Run:
        """One cold inversion at the learned weights."""
        command = [self.command, "invert", *data.options, "-data", data.path, "-weights", self.learn(data).result]
        return self.measure(f"{data.name}, invert {options}".strip(), [*command, *options.split()])

    def scipy(self, data: Data) -> Run:
        script = Path(__file__).with_name("baseline.py")
        return self.measure(f"{data.name}, SciPy", [sys.executable, script, "-data", data.path])

    def search(self, data: Data) -> Run:
        """Nelder-Mead in log weights over `bilevel invert`, charged only until it first matches the learned loss."""
        goal = self.learn(data).loss * (1 + AGREEMENT)
        trials: list[Run] = []

        def loss(logs: np.ndarray) -> float:
            weights = ",".join(map(str, 10.0**logs))
            trials.append(self.execute("trial", [self.command, "invert", *data.options, "-data", data.path,
                                                 "-alpha", weights]))
            if trials[-1].loss <= goal:
                raise StopIteration
            return trials[-1].loss if trials[-1].converged else np.inf

        simplex = -6 + np.vstack([np.zeros(3), np.eye(3)])
        try:
            optimize.minimize(loss, simplex[0], method="Nelder-Mead", bounds=[(-12, 2)] * 3,
                              options={"initial_simplex": simplex, "maxfev": 300})
        except StopIteration:
            pass
        name, work = f"{data.name}, Nelder-Mead", sum((Counter(trial.work) for trial in trials), Counter[str]())
        best = min((trial.loss for trial in trials if trial.converged), default=np.nan)
        self.runs[name] = Run(name, sum(trial.seconds for trial in trials), max(trial.megabytes for trial in trials),
                              best, work, trials[-1].result, best <= goal)
        return self.runs[name]
