/* Uses the library on some ranks of an MPI program that knows nothing of PETSc.

   The host starts MPI and splits its ranks. The even ones learn a weight, while the odd ones wait in the host's own
   communication and never start PETSc. The problem is to denoise d = u + n with the penalty |u|^2 / 2.
   The inversion gives d / (1 + alpha), so for u = 1 and n = +-1/2 the best weight is |n|^2 / |u|^2 = 1/4. */
#include <bilevel.h>

#include <math.h>
#include <stdio.h>

#define POINTS 50 /* on each rank */
#define EXPECTED 0.25

static PetscErrorCode CreateDenoising(MPI_Comm comm, BilevelProblem *problem)
{
  BilevelPenalties penalties;
  BilevelState identity;
  PetscScalar *values;
  Vec truth, noisy;

  PetscFunctionBeginUser;
  PetscCall(VecCreateMPI(comm, POINTS, PETSC_DETERMINE, &truth));
  PetscCall(VecSet(truth, 1));
  PetscCall(VecDuplicate(truth, &noisy));
  PetscCall(VecGetArrayWrite(noisy, &values));
  for (int i = 0; i < POINTS; i++) values[i] = i % 2 ? 1.5 : 0.5;
  PetscCall(VecRestoreArrayWrite(noisy, &values));
  PetscCall(BilevelStateCreate(comm, &identity));
  PetscCall(BilevelStateSetLayout(identity, noisy, truth));
  PetscCall(BilevelStateSetLinear(identity, NULL, NULL, NULL));
  PetscCall(BilevelPenaltiesCreate(comm, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelProblemCreate(identity, penalties, problem));
  PetscCall(BilevelProblemAddSample(*problem, truth, 1, &noisy));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  PetscCall(BilevelStateDestroy(&identity));
  PetscCall(VecDestroy(&noisy));
  PetscCall(VecDestroy(&truth));
  PetscFunctionReturn(0);
}

/* The weight stays as it is if learning does not converge. */
static PetscErrorCode LearnWeight(MPI_Comm comm, double *weight)
{
  BilevelProblem problem = NULL;
  BilevelOptimizer optimizer;
  BilevelReason reason;
  const PetscReal *weights;

  /* PETSc starts on these ranks alone. MPI is running already, so BilevelFinalize() will leave it running. */
  PetscCall(BilevelInitialize(comm, NULL, NULL));
  PetscCall(CreateDenoising(comm, &problem));
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));
  PetscCall(BilevelOptimizerGetReason(optimizer, &reason, NULL));
  PetscCall(BilevelOptimizerGetWeights(optimizer, NULL, &weights));
  if (reason > 0) *weight = weights[0];
  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelFinalize());
  return 0;
}

int main(int argc, char **argv)
{
  double weight = 0;
  MPI_Comm half;
  int rank;

  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_split(MPI_COMM_WORLD, rank % 2, rank, &half);
  if (rank % 2 == 0 && LearnWeight(half, &weight)) weight = 0;
  MPI_Bcast(&weight, 1, MPI_DOUBLE, 0, MPI_COMM_WORLD);
  if (rank == 0) printf("learned weight %.4f, expected %.4f\n", weight, EXPECTED);
  MPI_Comm_free(&half);
  MPI_Finalize();
  return fabs(weight - EXPECTED) < 1e-3 ? 0 : 1;
}
