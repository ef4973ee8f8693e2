/* A downstream program, in C and C++ alike. It loads the plugin that its argument names, if it has one, and learns the
   weight of u = d / (1 + alpha), whose optimum is d.d / (d.truth) - 1. */
#include <bilevel.h>

static PetscErrorCode Learn(MPI_Comm comm, Vec truth, Vec data, PetscReal *weight)
{
  BilevelState state;
  BilevelPenalties penalties;
  BilevelProblem problem;
  BilevelOptimizer optimizer;
  const PetscReal *weights;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreate(comm, &state));
  PetscCall(BilevelStateSetLayout(state, data, truth));
  PetscCall(BilevelStateSetLinear(state, NULL, NULL, NULL));
  PetscCall(BilevelPenaltiesCreate(comm, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelProblemCreate(state, penalties, &problem));
  PetscCall(BilevelProblemAddSample(problem, truth, 1, &data));
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));
  PetscCall(BilevelOptimizerGetWeights(optimizer, NULL, &weights));
  *weight = weights[0];
  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  PetscCall(BilevelStateDestroy(&state));
  PetscFunctionReturn(0);
}

static PetscErrorCode CheckWeight(MPI_Comm comm)
{
  Vec truth, data;
  PetscReal weight = 0;

  PetscFunctionBeginUser;
  PetscCall(VecCreateMPI(comm, PETSC_DECIDE, 4, &truth));
  PetscCall(VecDuplicate(truth, &data));
  PetscCall(VecSet(truth, 1));
  PetscCall(VecSet(data, 1));
  PetscCall(VecSetValue(data, 0, 3, INSERT_VALUES)); /* so that the optimum is 12 / 6 - 1 */
  PetscCall(VecAssemblyBegin(data));
  PetscCall(VecAssemblyEnd(data));
  PetscCall(Learn(comm, truth, data, &weight));
  PetscCheck(PetscAbsReal(weight - 1) < 1e-3, comm, PETSC_ERR_PLIB, "The weight is %g, not 1", (double)weight);
  PetscCall(VecDestroy(&data));
  PetscCall(VecDestroy(&truth));
  PetscFunctionReturn(0);
}

static PetscErrorCode LoadPlugin(MPI_Comm comm, const char name[])
{
  BilevelModel model;

  PetscFunctionBeginUser;
  PetscCall(BilevelModelCreate(comm, &model));
  PetscCall(BilevelModelSetType(model, name));
  PetscCall(BilevelModelSetUp(model));
  PetscCall(BilevelModelDestroy(&model));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  int major, minor, patch;

  PetscCall(BilevelInitialize(MPI_COMM_WORLD, &argc, &argv));
  PetscCall(CheckWeight(MPI_COMM_WORLD));
  if (argc > 1) PetscCall(LoadPlugin(MPI_COMM_WORLD, argv[1]));
  PetscCall(BilevelGetVersion(&major, &minor, &patch));
  PetscCall(PetscPrintf(MPI_COMM_WORLD, "%d.%d.%d\n", major, minor, patch));
  return BilevelFinalize();
}
