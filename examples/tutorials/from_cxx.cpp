// The library from C++: handles that destroy themselves, exceptions for error codes, and a lambda as a monitor.
//
// The problem is to denoise two signals at once. Each has a penalty of its own, and so gets its own weight: the
// ratio of the noise's power to the signal's.
#include <bilevel.h>

#include <array>
#include <cmath>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

namespace
{

void check(PetscErrorCode code)
{
  if (code) throw std::runtime_error("PETSc error " + std::to_string(code));
}

// Owns a handle, converts to it, and lends its address to a Create function.
template <typename T, PetscErrorCode (*destroy)(T *)> class Owned
{
public:
  Owned() = default;
  Owned(const Owned &) = delete;
  Owned &operator=(const Owned &) = delete;
  ~Owned()
  {
    static_cast<void>(destroy(&handle));
  }
  operator T() const
  {
    return handle;
  }
  T *address()
  {
    return &handle;
  }

private:
  T handle = nullptr;
};

using Vector = Owned<Vec, VecDestroy>;

// Each rank holds two entries of the first signal, then two of the second.
using Entries = std::array<PetscScalar, 4>;

void create(Vector &vector, const Entries &entries)
{
  PetscScalar *values = nullptr;

  check(VecCreateMPI(PETSC_COMM_WORLD, 4, PETSC_DETERMINE, vector.address()));
  check(VecGetArrayWrite(vector, &values));
  for (std::size_t i = 0; i < entries.size(); i++) values[i] = entries[i];
  check(VecRestoreArrayWrite(vector, &values));
}

void addPenalty(BilevelPenalties penalties, const std::string &name, const Entries &mask)
{
  Owned<Mat, MatDestroy> gram;
  Vector diagonal;

  create(diagonal, mask);
  check(MatCreateAIJ(PETSC_COMM_WORLD, 4, 4, PETSC_DETERMINE, PETSC_DETERMINE, 1, nullptr, 0, nullptr, gram.address()));
  check(MatDiagonalSet(gram, diagonal, INSERT_VALUES));
  check(BilevelPenaltiesAddQuadratic(penalties, name.c_str(), nullptr, gram));
}

// Gives the weights, and appends each iterate's loss to `losses`.
std::vector<PetscReal> learn(BilevelProblem problem, std::vector<PetscReal> &losses)
{
  // No exception may pass through the library, so a callback turns them into error codes.
  const auto monitor = [](BilevelOptimizer running, PetscInt iteration, void *ctx) -> PetscErrorCode {
    try {
      PetscReal &loss = static_cast<std::vector<PetscReal> *>(ctx)->emplace_back();
      return BilevelOptimizerGetIterate(running, iteration, nullptr, &loss, nullptr);
    } catch (const std::bad_alloc &) {
      return PETSC_ERR_MEM;
    }
  };
  Owned<BilevelOptimizer, BilevelOptimizerDestroy> optimizer;
  BilevelReason reason = BILEVEL_NOT_SOLVED;
  const PetscReal *weights = nullptr;
  PetscInt count = 0;

  check(BilevelOptimizerCreate(problem, optimizer.address()));
  check(BilevelOptimizerAddMonitor(optimizer, monitor, &losses));
  check(BilevelOptimizerSetFromOptions(optimizer));
  check(BilevelOptimizerSolve(optimizer));
  check(BilevelOptimizerGetReason(optimizer, &reason, nullptr));
  if (reason <= 0) throw std::runtime_error(BilevelReasonName(reason));
  check(BilevelOptimizerGetWeights(optimizer, &count, &weights));
  return {weights, weights + count};
}

// All handles are gone when this returns, as they must be before PETSc is finalised.
bool run()
{
  Owned<BilevelState, BilevelStateDestroy> state;
  Owned<BilevelPenalties, BilevelPenaltiesDestroy> penalties;
  Owned<BilevelProblem, BilevelProblemDestroy> problem;
  std::vector<PetscReal> losses;
  Vector truth, data;

  create(truth, {1, 1, 1, 1});
  create(data, {1.2, 0.8, 1.5, 0.5});
  check(BilevelStateCreate(PETSC_COMM_WORLD, state.address()));
  check(BilevelStateSetLayout(state, data, truth));
  check(BilevelStateSetLinear(state, nullptr, nullptr, nullptr));
  check(BilevelPenaltiesCreate(PETSC_COMM_WORLD, penalties.address()));
  addPenalty(penalties, "quiet", {1, 1, 0, 0});
  addPenalty(penalties, "noisy", {0, 0, 1, 1});
  check(BilevelProblemCreate(state, penalties, problem.address()));
  check(BilevelProblemAddSample(problem, truth, 1, data.address()));

  const std::vector<PetscReal> weights = learn(problem, losses);
  check(PetscPrintf(PETSC_COMM_WORLD,
                    "weights %.4f and %.4f, expected 0.04 and 0.25; the loss fell from %.4f to %.4f\n", weights[0],
                    weights[1], losses.front(), losses.back()));
  return std::abs(weights[0] - 0.04) < 1e-3 && std::abs(weights[1] - 0.25) < 1e-3;
}

} // namespace

int main(int argc, char **argv)
{
  bool right = false;

  if (BilevelInitialize(MPI_COMM_WORLD, &argc, &argv)) return 1;
  try {
    right = run();
  } catch (const std::exception &error) {
    std::cerr << error.what() << '\n';
  }
  return !BilevelFinalize() && right ? 0 : 1;
}
