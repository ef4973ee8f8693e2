"""Kills `bilevel learn` at seeded moments, and resumes it on another number of ranks."""
import argparse
import contextlib
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import runs

PROBLEMS = [["-model", "linear", "-n", "24,20", "-noise", "0.05"],
            ["-model", "bilinear", "-coefficient", "exp", "-n", "10,8", "-noise", "0.01", "-starts", "0"]]


def family(pid):
    """The ids of a process and its descendants, children first."""
    members = []
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            for child in children.read_text().split():
                members += family(int(child))
    return members + [pid]


def wait_until(job, condition):
    while job.poll() is None and not condition():
        time.sleep(2e-4)


def is_writing(directory):
    return any(name.endswith(".partial") for name in os.listdir(directory))


def start_solving(directory, ranks, options):
    """Starts a job, and returns once it has begun to write files."""
    job = runs.start(directory, ranks, options)
    wait_until(job, lambda: is_writing(directory) or (directory / "checkpoint.h5").exists())
    return job


def run_whole(directory, ranks, options):
    """Gives an uninterrupted run's result, and how long it solved."""
    job = start_solving(directory, ranks, options)
    began = time.monotonic()
    wait_until(job, (directory / "result.h5").exists)
    seconds = time.monotonic() - began
    return runs.finish(directory, job), seconds


def kill(directory, job, delay, in_a_write):
    """Kills the job after the delay, or at the first write after that. Says whether it left no result."""
    members = family(job.pid)
    time.sleep(delay)
    if in_a_write:
        wait_until(job, lambda: is_writing(directory))
    if job.poll() is None:
        for pid in members:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    job.communicate(timeout=200)
    return not (directory / "result.h5").exists()


def trial(root, number, seed, wholes):
    """One kill and its resumption. Gives the iterates stored, whether a write was cut short, and the weights' gap."""
    generator = random.Random(f"{seed} {number}")
    options = PROBLEMS[number % len(PROBLEMS)]
    before, after = generator.sample([1, 2, 3], 2)
    key = (number % len(PROBLEMS), before)
    if key not in wholes:
        wholes[key] = run_whole(Path(tempfile.mkdtemp(dir=root)), before, options)
    expected, seconds = wholes[key]
    delay, in_a_write = generator.random() * seconds, generator.random() < 0.5
    while True:
        directory = Path(tempfile.mkdtemp(dir=root))
        if kill(directory, start_solving(directory, before, options), delay, in_a_write):
            break
        assert delay > 1e-6, "the run always ends before it can be killed"
        delay /= 2  # the run was faster this time, and a kill after its end shows nothing
    stored, cut = runs.stored_weights(directory), is_writing(directory)
    gap = runs.expect_same(runs.finish(directory, runs.start(directory, after, options)), expected, stored)
    iterates = 0 if stored is None else len(stored)
    print(f"{number}: {options[1]}, {before} -> {after} ranks, {iterates} iterates stored, "
          f"{'in a write, ' if cut else ''}weights differ by {gap:.1e}", flush=True)
    return iterates, cut, gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    wholes = {}
    with tempfile.TemporaryDirectory() as root:
        iterates, cut, gaps = zip(*(trial(root, k, arguments.seed, wholes) for k in range(arguments.kills)))
    print(f"{arguments.kills} kills: {sum(n > 0 for n in iterates)} left a checkpoint, {sum(cut)} cut a write short; "
          f"the weights differ by at most {max(gaps):.1e}")


if __name__ == "__main__":
    main()
