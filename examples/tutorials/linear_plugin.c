/* Loads the linear plugin, learns the weights of its built-in example, and confirms that they are a minimum.

   The plugin's options apply: try -n 256, -dim 3 -n 24 or -penalties dxx,dxy,dyy. */
#include <bilevel.h>

/* Builds the model, and gives its problem one sample: the example, measured once with 10% noise. */
static PetscErrorCode SetUpExample(BilevelModel model, BilevelProblem *problem)
{
  Vec truth, *observations;

  PetscFunctionBeginUser;
  PetscCall(BilevelModelSetType(model, "linear"));
  PetscCall(BilevelModelSetUp(model));
  PetscCall(BilevelModelGetProblem(model, problem));
  PetscCall(BilevelModelGetExample(model, &truth));
  PetscCall(BilevelModelSimulate(model, truth, 0.1, 0, 0, 1, &observations));
  PetscCall(BilevelProblemAddSample(*problem, truth, 1, observations));
  PetscCall(VecDestroyVecs(1, &observations));
  PetscFunctionReturn(0);
}

/* The loss can be had at any weights: here at the learned ones times a factor. */
static PetscErrorCode ScaledLoss(BilevelOptimizer optimizer, PetscReal factor, PetscReal *loss)
{
  BilevelProblem problem;
  const PetscReal *learned;
  PetscReal *weights;
  PetscInt count;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerGetProblem(optimizer, &problem));
  PetscCall(BilevelOptimizerGetWeights(optimizer, &count, &learned));
  PetscCall(PetscMalloc1(count, &weights));
  for (PetscInt i = 0; i < count; i++) weights[i] = factor * learned[i];
  PetscCall(BilevelProblemEvaluate(problem, weights, loss, NULL, NULL));
  PetscCall(PetscFree(weights));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscReal loss, halved = 0, doubled = 0;
  BilevelModel model;
  BilevelProblem problem = NULL;
  BilevelOptimizer optimizer;
  BilevelReason reason;

  PetscCall(BilevelInitialize(MPI_COMM_WORLD, &argc, &argv));
  PetscCall(BilevelModelCreate(PETSC_COMM_WORLD, &model));
  PetscCall(SetUpExample(model, &problem));
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerSetFromOptions(optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));
  PetscCall(BilevelOptimizerView(optimizer, NULL));
  PetscCall(BilevelOptimizerGetReason(optimizer, &reason, NULL));
  PetscCall(BilevelOptimizerGetLoss(optimizer, &loss, NULL));
  if (reason > 0) {
    PetscCall(ScaledLoss(optimizer, 0.5, &halved));
    PetscCall(ScaledLoss(optimizer, 2, &doubled));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "loss %.4f; with the weights halved %.4f, doubled %.4f\n", loss, halved,
                          doubled));
  }
  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscCall(BilevelModelDestroy(&model));
  PetscCall(BilevelFinalize());
  return loss < halved && loss < doubled ? 0 : 1;
}
