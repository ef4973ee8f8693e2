/* Loads the bilinear plugin, learns weights for a diffusion coefficient, and tries them on other noise.

   It also shows options set from the program, a monitor and a held-out sample. Try -coefficient exp or -n 64. */
#include <bilevel.h>

#define MEASUREMENTS 5

static PetscErrorCode PrintIterate(BilevelOptimizer optimizer, PetscInt iteration, PETSC_UNUSED void *ctx)
{
  PetscReal loss;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerGetIterate(optimizer, iteration, NULL, &loss, NULL));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%3" PetscInt_FMT "  loss %.5f\n", iteration, loss));
  PetscFunctionReturn(0);
}

/* A plugin reads the options database. This sets an option there, unless the command line has. */
static PetscErrorCode SetDefault(const char name[], const char value[])
{
  PetscBool given;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsHasName(NULL, NULL, name, &given));
  if (!given) PetscCall(PetscOptionsSetValue(NULL, name, value));
  PetscFunctionReturn(0);
}

/* Two samples of the example with different noise, of which the second is held out. */
static PetscErrorCode AddSamples(BilevelModel model, BilevelProblem problem)
{
  Vec coefficient;

  PetscFunctionBeginUser;
  PetscCall(BilevelModelGetExample(model, &coefficient));
  for (PetscInt sample = 0; sample < 2; sample++) {
    Vec *measured;

    PetscCall(BilevelModelSimulate(model, coefficient, 0.03, 0, sample, MEASUREMENTS, &measured));
    PetscCall(BilevelProblemAddSample(problem, coefficient, MEASUREMENTS, measured));
    PetscCall(VecDestroyVecs(MEASUREMENTS, &measured));
  }
  PetscCall(BilevelProblemSetHeldOut(problem, 1, PETSC_TRUE));
  PetscFunctionReturn(0);
}

static PetscErrorCode LearnAndValidate(BilevelProblem problem, PetscReal *training, PetscReal *validation)
{
  BilevelOptimizer optimizer;
  BilevelReason reason;
  const PetscReal *weights;
  const char *detail;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerAddMonitor(optimizer, PrintIterate, NULL));
  PetscCall(BilevelOptimizerSetFromOptions(optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));
  PetscCall(BilevelOptimizerGetReason(optimizer, &reason, &detail));
  PetscCheck(reason > 0, PETSC_COMM_WORLD, PETSC_ERR_NOT_CONVERGED, "%s", detail);
  PetscCall(BilevelOptimizerGetLoss(optimizer, training, NULL));
  PetscCall(BilevelOptimizerGetWeights(optimizer, NULL, &weights));
  PetscCall(BilevelProblemValidate(problem, weights, validation));
  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscReal training = 0, validation = 0;
  BilevelProblem problem;
  BilevelModel model;

  PetscCall(BilevelInitialize(MPI_COMM_WORLD, &argc, &argv));
  PetscCall(SetDefault("-n", "24"));
  PetscCall(SetDefault("-penalties", "dx,dy"));
  PetscCall(BilevelModelCreate(PETSC_COMM_WORLD, &model));
  PetscCall(BilevelModelSetType(model, "bilinear"));
  PetscCall(BilevelModelSetUp(model));
  PetscCall(BilevelModelView(model, NULL));
  PetscCall(BilevelModelGetProblem(model, &problem));
  PetscCall(AddSamples(model, problem));
  PetscCall(LearnAndValidate(problem, &training, &validation));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "training loss %.5f, held-out loss %.5f\n", training, validation));
  PetscCall(BilevelModelDestroy(&model));
  PetscCall(BilevelFinalize());
  return validation < 2 * training ? 0 : 1; /* false for the NaN of an inversion that failed */
}
