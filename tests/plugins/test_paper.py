"""The script that reproduces the paper runs, and on a coarse mesh Table 3 has the printed order."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import h5py

SCRIPT = Path(__file__).resolve().parents[2] / "examples/paper/reproduce.py"


class Paper(unittest.TestCase):
    def test_each_added_penalty_helps_and_the_derivatives_are_the_best_pair(self):
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.run([sys.executable, SCRIPT, "table3", "--folder", folder, "--options", "-n 24"],
                                     check=True, stdout=subprocess.PIPE, text=True, timeout=250).stdout
            loss = {}
            for path in Path(folder).glob("*.h5"):
                with h5py.File(path) as file:
                    loss[",".join(file["penalties"].asstr())] = file["loss"][()]
            self.assertEqual(len(list(Path(folder).glob("*.png"))), 1)
        self.assertIn(f"| {loss['dx,dy']:.4g} |", printed)
        self.assertLess(max(loss["l2,dx"], loss["l2,dy"]), loss["l2"])
        self.assertLess(loss["dx,dy"], min(loss["l2,dx"], loss["l2,dy"]))
        self.assertLess(loss["l2,dx,dy"], loss["dx,dy"] * (1 + 1e-4))


if __name__ == "__main__":
    unittest.main()
