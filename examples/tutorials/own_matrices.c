/* Learns two weights for your own matrices, then inverts new data with them.

   The source u of -y'' / 100 + y = u is to be found from a noisy y. Learn() holds all the calls to the library; the
   rest only makes matrices and data. Try -bilevel_optimizer_monitor and -bilevel_optimizer_view. */
#include <bilevel.h>

#define POINTS 200

typedef struct {
  Mat A, Dx;
  Vec truth[2], data[2]; /* a sample to learn from, and one to try the weights on */
} Inputs;

static PetscErrorCode Learn(MPI_Comm comm, const Inputs *in, Vec control)
{
  BilevelState state;
  BilevelPenalties penalties;
  BilevelProblem problem;
  BilevelOptimizer optimizer;
  BilevelReason learned, inverted;
  const PetscReal *alpha;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreate(comm, &state));
  PetscCall(BilevelStateSetLinear(state, in->A, NULL, NULL)); /* NULL stands for the identity as B, K or M */
  PetscCall(BilevelPenaltiesCreate(comm, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "dx", in->Dx, NULL));
  PetscCall(BilevelProblemCreate(state, penalties, &problem));
  PetscCall(BilevelProblemAddSample(problem, in->truth[0], 1, &in->data[0]));
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerSetFromOptions(optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));

  /* Not converging is a reason to ask for, and no error. */
  PetscCall(BilevelOptimizerGetReason(optimizer, &learned, NULL));
  PetscCheck(learned > 0, comm, PETSC_ERR_NOT_CONVERGED, "Learning ended with %s", BilevelReasonName(learned));
  PetscCall(BilevelOptimizerGetWeights(optimizer, NULL, &alpha));
  PetscCall(PetscPrintf(comm, "weights: size %.3e, dx %.3e\n", alpha[0], alpha[1]));
  PetscCall(BilevelProblemInvert(problem, alpha, 1, &in->data[1], control));
  PetscCall(BilevelProblemGetReason(problem, &inverted, NULL));
  PetscCheck(inverted > 0, comm, PETSC_ERR_NOT_CONVERGED, "The inversion ended with %s", BilevelReasonName(inverted));

  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  PetscCall(BilevelStateDestroy(&state));
  PetscFunctionReturn(0);
}

/* A matrix whose row i holds the stencil from column i + shift on. */
static PetscErrorCode CreateBand(MPI_Comm comm, PetscInt rows, PetscInt shift, PetscInt width,
                                 const PetscReal stencil[], Mat *band)
{
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(comm, PETSC_DECIDE, PETSC_DECIDE, rows, POINTS, width, NULL, width, NULL, band));
  PetscCall(MatGetOwnershipRange(*band, &first, &end));
  for (PetscInt i = first; i < end; i++)
    for (PetscInt k = 0; k < width && i + shift + k < POINTS; k++) /* PETSc skips negative columns */
      PetscCall(MatSetValue(*band, i, i + shift + k, stencil[k], INSERT_VALUES));
  PetscCall(MatAssemblyBegin(*band, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*band, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* A bump around `centre`, and its state with uniform noise. */
static PetscErrorCode CreateSample(Mat A, PetscReal centre, PetscRandom noise, Vec *truth, Vec *data)
{
  PetscInt first, end;
  Vec error;
  KSP ksp;

  PetscFunctionBeginUser;
  PetscCall(MatCreateVecs(A, truth, data));
  PetscCall(VecGetOwnershipRange(*truth, &first, &end));
  for (PetscInt i = first; i < end; i++) {
    const PetscReal distance = ((PetscReal)(i + 1) / (POINTS + 1) - centre) / 0.12;

    PetscCall(VecSetValue(*truth, i, PetscExpReal(-distance * distance), INSERT_VALUES));
  }
  PetscCall(VecAssemblyBegin(*truth));
  PetscCall(VecAssemblyEnd(*truth));
  PetscCall(KSPCreate(PetscObjectComm((PetscObject)A), &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  PetscCall(KSPSolve(ksp, *truth, *data));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDuplicate(*data, &error));
  PetscCall(VecSetRandom(error, noise));
  PetscCall(VecAXPY(*data, 1, error));
  PetscCall(VecDestroy(&error));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateInputs(MPI_Comm comm, Inputs *in)
{
  const PetscReal h = 1.0 / (POINTS + 1), c = 0.01 / (h * h);
  PetscRandom noise;

  PetscFunctionBeginUser;
  PetscCall(CreateBand(comm, POINTS, -1, 3, (PetscReal[]){-c, 1 + 2 * c, -c}, &in->A));
  PetscCall(CreateBand(comm, POINTS - 1, 0, 2, (PetscReal[]){-1 / h, 1 / h}, &in->Dx));
  PetscCall(PetscRandomCreate(comm, &noise));
  PetscCall(PetscRandomSetType(noise, PETSCRANDER48));
  PetscCall(PetscRandomSetInterval(noise, -0.01, 0.01));
  PetscCall(CreateSample(in->A, 0.4, noise, &in->truth[0], &in->data[0]));
  PetscCall(CreateSample(in->A, 0.6, noise, &in->truth[1], &in->data[1]));
  PetscCall(PetscRandomDestroy(&noise));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscReal error, size;
  Inputs in;
  Vec control;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(CreateInputs(PETSC_COMM_WORLD, &in));
  PetscCall(VecDuplicate(in.truth[1], &control));
  PetscCall(Learn(PETSC_COMM_WORLD, &in, control));

  PetscCall(VecAXPY(control, -1, in.truth[1]));
  PetscCall(VecNorm(control, NORM_2, &error));
  PetscCall(VecNorm(in.truth[1], NORM_2, &size));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "relative error on new data: %.3f\n", error / size));

  for (int i = 0; i < 2; i++) {
    PetscCall(VecDestroy(&in.truth[i]));
    PetscCall(VecDestroy(&in.data[i]));
  }
  PetscCall(VecDestroy(&control));
  PetscCall(MatDestroy(&in.A));
  PetscCall(MatDestroy(&in.Dx));
  PetscCall(PetscFinalize());
  return error < 0.1 * size ? 0 : 1;
}
