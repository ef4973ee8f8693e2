"""Runs `bilevel learn` with a checkpoint in a directory of its own."""
import os
import subprocess

import h5py
import numpy as np


def start(directory, ranks, options):
    # A killed MPI job cannot tidy up, so its files go to a place that is removed afterwards.
    scratch = directory / "mpi"
    scratch.mkdir(exist_ok=True)
    environment = dict(os.environ, TMPDIR=str(scratch), OMPI_MCA_btl_vader_backing_directory=str(scratch))
    command = [os.environ["MPIEXEC"], "-n", str(ranks), os.environ["BILEVEL"], "learn", *options,
               "-checkpoint", "checkpoint.h5", "-output", "result.h5"]
    return subprocess.Popen(command, cwd=directory, env=environment, text=True, stdin=subprocess.DEVNULL,
                            stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def finish(directory, job):
    """Waits for a job that must succeed, and gives its result."""
    _, errors = job.communicate(timeout=200)
    assert job.returncode == 0, errors
    with h5py.File(directory / "result.h5") as file:
        return {name: file[name][()] for name in ("alpha", "loss", "control", "history/alpha", "work/newton_steps")}


def stored_weights(directory):
    """The weights of each iterate in the checkpoint, or None if there is none."""
    if not (directory / "checkpoint.h5").exists():
        return None
    with h5py.File(directory / "checkpoint.h5") as file:
        return file["history"][:, :len(file["alpha_min"])]


def expect_same(result, expected, stored):
    """The result continues the stored history, and ends where the uninterrupted run did. Gives the weights' gap."""
    if stored is not None:
        np.testing.assert_array_equal(result["history/alpha"][:len(stored)], stored)
    np.testing.assert_allclose(result["loss"], expected["loss"], rtol=1e-5)
    np.testing.assert_allclose(result["alpha"], expected["alpha"], rtol=2e-3)
    assert np.linalg.norm(result["control"] - expected["control"]) < 1e-3 * np.linalg.norm(expected["control"])
    return np.max(np.abs(result["alpha"] / expected["alpha"] - 1))
