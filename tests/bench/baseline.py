"""Learn the weights of l2, dx and dy as a capable SciPy user would: L-BFGS-B in log weights, exact gradient, sparse LU.

The data file is one that `bilevel simulate` wrote, with one sample on a 2-D grid.
"""

import argparse
from typing import Callable, Union

import h5py
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import SuperLU, splu

Solver = Callable[[np.ndarray], np.ndarray]


class Work:
    factorizations = 0
    inversions = 0


def factor(matrix: sparse.spmatrix, definite: bool) -> SuperLU:
    """A definite matrix needs no pivoting, so SuperLU can keep a symmetric ordering, which is several times faster."""
    Work.factorizations += 1
    if definite:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return splu(matrix.tocsc())


class FiniteDifferences:
    """-gamma Laplace y + y = u on the interior points."""

    start = 1e-5

    def __init__(self, file: h5py.File, data: np.ndarray) -> None:
        (ny, nx), (hx, hy) = data.shape, file["grid/spacing"]
        gamma = float(file["parameters/gamma"][()])
        steps_x = sparse.eye(nx + 1, nx, format="csr") - sparse.eye(nx + 1, nx, -1)  # with the two to the boundary
        steps_y = sparse.eye(ny + 1, ny, format="csr") - sparse.eye(ny + 1, ny, -1)
        laplacian = sparse.kronsum(steps_x.T @ steps_x / hx**2, steps_y.T @ steps_y / hy**2)
        self.operator = (sparse.eye(data.size) + gamma * laplacian).tocsr()
        self.mass = hx * hy * sparse.eye(data.size, format="csr")
        self.grams = [self.mass,
                      hy / hx * sparse.kron(sparse.eye(ny), steps_x[1:-1].T @ steps_x[1:-1], "csr"),
                      hx / hy * sparse.kron(steps_y[1:-1].T @ steps_y[1:-1], sparse.eye(nx), "csr")]
        self.data = data.ravel()

    def invert(self, penalty: sparse.spmatrix) -> tuple[np.ndarray, Solver]:
        """The control, and a solver for the reduced Hessian. With u = A y, the state solves (M + A R A) y = M d."""
        operator = self.operator
        lu = factor(self.mass + operator @ penalty @ operator, definite=True)
        return operator @ lu.solve(self.mass @ self.data), lambda right: operator @ lu.solve(operator @ right)


class FiniteElements:
    """-div(u grad y) = f by P1 elements, with 0.01 <= u <= 10. Each inversion starts from the one before."""

    start = 1e-6
    lower, upper = 0.01, 10.0

    def __init__(self, file: h5py.File, data: np.ndarray) -> None:
        (ny, nx), (hx, hy) = data.shape, file["grid/spacing"]
        corners = (nx * np.arange(ny - 1)[:, None] + np.arange(nx - 1)).reshape(-1, 1)
        self.triangles = np.vstack([corners + [0, 1, nx + 1], corners + [0, nx + 1, nx]])
        slopes_x = np.repeat([[-1, 1, 0], [0, 1, -1]], len(corners), axis=0) / hx  # of the three hat functions
        slopes_y = np.repeat([[0, -1, 1], [-1, 0, 1]], len(corners), axis=0) / hy
        area = hx * hy / 2
        local_x, local_y = (area * np.einsum("ti,tj->tij", slopes, slopes) for slopes in (slopes_x, slopes_y))
        self.local = local_x + local_y
        self.mass = self.assemble(area / 12 * (1 + np.eye(3)))
        self.grams = [self.mass, self.assemble(local_x), self.assemble(local_y)]
        self.inner = np.flatnonzero(np.pad(np.ones((ny - 2, nx - 2)), 1))
        self.load = (self.mass @ file["source"][:].ravel())[self.inner]
        self.data, self.control = data.ravel(), np.full(data.size, 0.5)

    def assemble(self, local: np.ndarray) -> sparse.csr_matrix:
        values, rows, columns = np.broadcast_arrays(local, self.triangles[:, :, None], self.triangles[:, None, :])
        matrix = sparse.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())))
        matrix.eliminate_zeros()
        return matrix

    def stiffness(self, control: np.ndarray) -> sparse.csr_matrix:
        coefficient = control[self.triangles].mean(axis=1)
        return self.assemble(coefficient[:, None, None] * self.local)[self.inner][:, self.inner]

    def derivative(self, field: np.ndarray) -> sparse.csr_matrix:
        """The matrix that takes v to A(v) field."""
        return self.assemble(self.local @ field[self.triangles][:, :, None] / 3)[self.inner]

    def cost(self, control: np.ndarray, penalty: sparse.spmatrix) -> tuple[float, np.ndarray, np.ndarray]:
        """The inversion's cost, with the state and the multiplier."""
        lu, (state, multiplier) = factor(self.stiffness(control), definite=True), np.zeros((2, control.size))
        state[self.inner] = lu.solve(self.load)
        weighted = self.mass @ (state - self.data)
        multiplier[self.inner] = -lu.solve(weighted[self.inner])
        return ((state - self.data) @ weighted + control @ (penalty @ control)) / 2, state, multiplier

    def hessian_solver(self, penalty: sparse.spmatrix, e_u: sparse.spmatrix, multiplier: np.ndarray,
                       free: np.ndarray) -> Solver:
        """Factor the KKT matrix on the free set. A zero multiplier gives Gauss-Newton."""
        e_y, e_u, mixed = self.stiffness(self.control), e_u[:, free], self.derivative(multiplier)[:, free]
        lu = factor(sparse.bmat([[penalty[free][:, free], mixed.T, e_u.T],
                                 [mixed, self.mass[self.inner][:, self.inner], e_y],
                                 [e_u, e_y, None]]), definite=False)

        def solve(right: np.ndarray) -> np.ndarray:
            solution = np.zeros_like(right)
            solution[free] = lu.solve(np.pad(right[free], (0, 2 * len(self.inner))))[:len(free)]
            return solution

        return solve

    def invert(self, penalty: sparse.spmatrix) -> tuple[np.ndarray, Solver]:
        """Projected Newton with backtracking. Gauss-Newton takes over while steps are large or cut short."""
        cost, state, multiplier = self.cost(self.control, penalty)
        exact = False
        for _ in range(300):
            e_u = self.derivative(state)
            gradient = penalty @ self.control + e_u.T @ multiplier[self.inner]
            bound = np.where(gradient > 0, self.lower, self.upper)
            held = abs(self.control - bound) < 1e-4
            solve = self.hessian_solver(penalty, e_u, multiplier * exact, np.flatnonzero(~held))
            step = np.where(held, bound - self.control, -solve(gradient))
            decrease = -gradient @ step
            if exact and abs(decrease) < 1e-10 * cost:
                self.control = np.clip(self.control + step, self.lower, self.upper)
                return self.control, solve
            for halvings in range(20 if decrease > 0 else 0):
                trial = np.clip(self.control + step / 2**halvings, self.lower, self.upper)
                found = self.cost(trial, penalty)
                if found[0] < cost:
                    exact = decrease < 1e-3 * cost and not (exact and halvings > 1)
                    self.control, (cost, state, multiplier) = trial, found
                    break
            else:
                exact = not exact
        raise RuntimeError("an inversion did not converge")


def learn(model: Union[FiniteDifferences, FiniteElements], truth: np.ndarray) -> tuple[np.ndarray, float]:
    def log_loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        # With H q = 2 M (u - truth), dJ/dalpha_i = -q . K_i u.
        Work.inversions += 1
        weights = np.exp(logs)
        control, solve = model.invert(sum(weight * gram for weight, gram in zip(weights, model.grams)))
        weighted = model.mass @ (control - truth)
        loss, adjoint = (control - truth) @ weighted, solve(2 * weighted)
        return np.log(loss), -weights / loss * np.array([adjoint @ (gram @ control) for gram in model.grams])

    result = optimize.minimize(log_loss, np.log([model.start] * 3), method="L-BFGS-B", jac=True,
                               bounds=np.log([[1e-12, 1e2]] * 3), options={"ftol": 1e-8})
    return np.exp(result.x), np.exp(result.fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-data", required=True)
    parser.add_argument("-output", required=True)
    options = parser.parse_args()
    with h5py.File(options.data) as file:
        data, linear = file["observations"][0].mean(axis=0), file["model"].asstr()[()] == "linear"
        weights, loss = learn(FiniteDifferences(file, data) if linear else FiniteElements(file, data),
                              file["truth"][0].ravel())
    with h5py.File(options.output, "w") as file:
        file.update({"alpha": weights, "loss": loss, "work/factorizations": Work.factorizations,
                     "work/inversions": Work.inversions})


if __name__ == "__main__":
    main()
