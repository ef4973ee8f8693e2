"""Each plugin's inversion, through the command, satisfies the optimality conditions as written with dense matrices."""

import itertools
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

import h5py
import numpy as np


def run(verb, options, datasets=None, ranks=1):
    """The top-level numeric datasets of the result."""
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder, "data.h5"), Path(folder, "result.h5")
        command = [os.environ["MPIEXEC"], "-n", str(ranks), os.environ["BILEVEL"], verb, *options.split()]
        if datasets:
            with h5py.File(data, "w") as file:
                file.update(datasets)
            command += ["-data", data]
        subprocess.run([*command, "-output", result], check=True, timeout=120, stdout=subprocess.DEVNULL)
        with h5py.File(result) as file:
            return {name: item[()] for name, item in file.items() if isinstance(item, h5py.Dataset)}


def invert(options, weights, datasets, ranks):
    alpha = ",".join(map(str, weights.values()))
    return run("invert", f"{options} -penalties {','.join(weights)} -alpha {alpha} -bilevel_problem_rtol 1e-10",
               datasets, ranks)


def triangles(shape, steps):
    """Each triangle's vertices, and the gradients of their hat functions."""
    for j, i in itertools.product(range(shape[0] - 1), range(shape[1] - 1)):
        for middle in ((j, i + 1), (j + 1, i)):
            corners = np.array([(j, i), middle, (j + 1, i + 1)])
            gradients = np.linalg.inv(np.c_[np.ones(3), (corners * steps)[:, ::-1]])[1:]
            yield np.ravel_multi_index(corners.T, shape), gradients


class Elements:
    """P1 matrices, assembled triangle by triangle."""

    def __init__(self, shape, sides):
        self.shape, self.steps = shape, np.array(sides) / (np.array(shape) - 1)
        self.inside = np.pad(np.ones(np.array(shape) - 2, bool), 1).ravel()
        self.mass = self.assemble(lambda _, __: (1 + np.eye(3)) / 12)
        self.grams = {"l2": self.mass, "dx": self.assemble(lambda _, g: np.outer(g[0], g[0])),
                      "dy": self.assemble(lambda _, g: np.outer(g[1], g[1]))}

    def assemble(self, local):
        matrix = np.zeros((self.inside.size,) * 2, complex)
        for vertices, gradients in triangles(self.shape, self.steps):
            matrix[np.ix_(vertices, vertices)] += self.steps.prod() / 2 * local(vertices, gradients)
        return matrix

    def state(self, coefficient, source):
        stiffness = self.assemble(lambda v, g: coefficient[v].mean() * g.T @ g)[np.ix_(self.inside, self.inside)]
        state = np.zeros(self.inside.size, complex)
        state[self.inside] = np.linalg.solve(stiffness, (self.mass @ source.ravel())[self.inside])
        return state


class Plugins(unittest.TestCase):
    def setUp(self):
        self.random = np.random.default_rng(3)

    def assert_close(self, found, expected):
        np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=0, atol=1e-7 * abs(expected).max())

    def assert_least_squares(self, result, forward, data, grams, weights):
        hessian = forward.T @ forward + sum(weights[name] * grams[name] for name in weights)
        self.assert_close(result["control"], np.linalg.solve(hessian, forward.T @ data))

    def test_linear_is_the_seven_point_stencil_with_the_cell_volume_as_mass(self):
        shape, steps = (3, 4, 5), np.array([1 / 4, 2 / 5, 3 / 6])
        unit = np.eye(60).reshape(*shape, 60)
        operator, grams = np.eye(60), {"l2": np.eye(60)}
        for axis, name in enumerate(("dz", "dy", "dx")):
            slope = np.diff(unit, axis=axis).reshape(-1, 60) / steps[axis]
            grams[name] = slope.T @ slope
            operator -= 0.05 * np.diff(unit, 2, axis, prepend=0, append=0).reshape(60, 60) / steps[axis] ** 2
        truth, data = self.random.random(shape), self.random.random((1, 2, *shape))
        weights = {"dz": 1e-3, "l2": 2e-2, "dx": 3e-3, "dy": 4e-4}
        result = invert("-model linear -sides 3,2,1 -gamma 0.05", weights, {"truth": truth, "observations": data}, 2)
        self.assert_least_squares(result, np.linalg.inv(operator), data[0].mean(0).ravel(), grams, weights)
        self.assert_close(result["loss"], steps.prod() * np.sum((result["control"] - truth) ** 2))

    def test_bilinear_is_p1_with_the_consistent_mass(self):
        shape, weights = (5, 7), {"l2": 1e-3, "dx": 2e-3, "dy": 5e-4}
        elements = Elements(shape, (1, 3))
        truth, source = self.random.random(shape), 5 + 5 * self.random.random(shape)
        data = elements.state(np.exp(truth.ravel()), source).real + 0.02 * self.random.standard_normal(truth.size)
        result = invert("-model bilinear -coefficient exp -sides 3,1", weights,
                        {"truth": truth, "source": source, "observations": data.reshape(shape)}, 3)
        control = result["control"].ravel()

        def misfit(u):
            residual = elements.state(np.exp(u), source) - data
            return residual @ elements.mass @ residual / 2

        slope = np.array([misfit(control + 1e-30j * unit).imag / 1e-30 for unit in np.eye(control.size)])
        self.assert_close(-slope, sum(weights[name] * elements.grams[name].real @ control for name in weights))
        self.assert_close(result["state"], elements.state(np.exp(control), source).real)
        self.assert_close(result["loss"], (control - truth.ravel()) @ elements.mass.real @ (control - truth.ravel()))

    def test_the_simulated_bilinear_example_carries_its_source(self):
        result = run("simulate", "-model bilinear -n 8,6 -noise 0", ranks=2)
        x, y = np.meshgrid(np.linspace(-1, 1, 9), np.linspace(-1, 1, 7))
        self.assert_close(result["observations"], (x**4 - x**2) * (y**2 - 1))
        state = Elements((7, 9), (2, 2)).state(result["truth"].ravel(), result["source"])
        self.assert_close(result["observations"], state.real)

    def test_matrix_takes_the_identity_for_what_is_left_out(self):
        general = 4 * np.eye(6) + self.random.random((6, 6))
        definite = 2.5 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
        b, c = self.random.random((6, 4)), self.random.random((5, 6))
        for ranks, given in ((3, {"A": general, "B": b, "C": c}), (2, {"A": definite}), (1, {"C": c}), (2, {})):
            with self.subTest(given=list(given)):
                a, b, c = (given.get(name, np.eye(6)) for name in "ABC")
                operators = {"slope": np.diff(np.eye(b.shape[1]), axis=0), "size": np.eye(b.shape[1])}
                data, weights = self.random.random(len(c)), {"slope": 0.02, "size": 0.003}
                stored = {f"K/{name}": k for name, k in operators.items()}
                result = invert("-model matrix", weights, {**given, **stored, "observations": data}, ranks)
                grams = {name: k.T @ k for name, k in operators.items()}
                self.assert_least_squares(result, c @ np.linalg.solve(a, b), data, grams, weights)


if __name__ == "__main__":
    unittest.main()
