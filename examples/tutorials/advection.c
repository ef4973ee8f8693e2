/* A nonlinear model of your own: a substance is carried downstream, diffuses and decays by a cubic reaction,

       -epsilon y'' + y' + r y^3 = source   on (0, 1),   y(0) = 0,   y'(1) = 0.

   The source is constant on each of 20 reaches, and those values are the controls: far fewer than the 200 states.
   With upwind differences the equation is e(y, u) = D y + r y^3 - B u, and e_y is not symmetric. */
#include <bilevel.h>

#define STATES 200
#define CONTROLS 20
#define SAMPLES 3
#define DIFFUSIVITY 0.01
#define RATE 5.0

typedef struct {
  Mat D, B;
  Vec work;
} River;

static PetscErrorCode Residual(PETSC_UNUSED BilevelState state, Vec y, Vec u, Vec e, void *ctx)
{
  const River *river = ctx;

  PetscFunctionBeginUser;
  PetscCall(VecPointwiseMult(river->work, y, y));
  PetscCall(VecPointwiseMult(river->work, river->work, y));
  PetscCall(MatMult(river->B, u, e));
  PetscCall(VecAXPBY(e, RATE, -1, river->work));
  PetscCall(MatMultAdd(river->D, y, e, e));
  PetscFunctionReturn(0);
}

/* e_y = D + 3 r diag(y^2) */
static PetscErrorCode StateJacobian(PETSC_UNUSED BilevelState state, Vec y, PETSC_UNUSED Vec u, Mat e_y, void *ctx)
{
  const River *river = ctx;

  PetscFunctionBeginUser;
  PetscCall(VecPointwiseMult(river->work, y, y));
  PetscCall(VecScale(river->work, 3 * RATE));
  PetscCall(MatCopy(river->D, e_y, SAME_NONZERO_PATTERN));
  PetscCall(MatDiagonalSet(e_y, river->work, ADD_VALUES));
  PetscFunctionReturn(0);
}

/* e_u = -B */
static PetscErrorCode ControlJacobian(PETSC_UNUSED BilevelState state, PETSC_UNUSED Vec y, PETSC_UNUSED Vec u, Mat e_u,
                                      void *ctx)
{
  const River *river = ctx;

  PetscFunctionBeginUser;
  PetscCall(MatCopy(river->B, e_u, SAME_NONZERO_PATTERN));
  PetscCall(MatScale(e_u, -1));
  PetscFunctionReturn(0);
}

/* The second derivative of multiplier . e in y is 6 r diag(multiplier y). */
static PetscErrorCode StateHessian(PETSC_UNUSED BilevelState state, Vec y, PETSC_UNUSED Vec u, Vec multiplier, Mat yy,
                                   void *ctx)
{
  const River *river = ctx;

  PetscFunctionBeginUser;
  PetscCall(VecPointwiseMult(river->work, multiplier, y));
  PetscCall(VecScale(river->work, 6 * RATE));
  PetscCall(MatDiagonalSet(yy, river->work, INSERT_VALUES));
  PetscFunctionReturn(0);
}

/* The entries of D, of B, and of the second differences of the controls. */
static PetscReal Transport(PetscInt i, PetscInt j)
{
  const PetscReal advection = STATES, diffusion = DIFFUSIVITY * STATES * STATES;

  if (j == i) return advection + (i < STATES - 1 ? 2 : 1) * diffusion;
  return j == i - 1 ? -advection - diffusion : -diffusion * (j == i + 1);
}

static PetscReal Reach(PetscInt i, PetscInt j)
{
  return j == i * CONTROLS / STATES;
}

static PetscReal Bend(PetscInt i, PetscInt j)
{
  return (j == i) - 2 * (j == i + 1) + (j == i + 2);
}

/* Visits every entry, which will do for matrices as small as these. */
static PetscErrorCode CreateMatrix(PetscInt rows, PetscInt columns, PetscReal (*entry)(PetscInt, PetscInt), Mat *matrix)
{
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, rows, columns, 3, NULL, 3, NULL, matrix));
  PetscCall(MatGetOwnershipRange(*matrix, &first, &end));
  for (PetscInt i = first; i < end; i++)
    for (PetscInt j = 0; j < columns; j++)
      if (entry(i, j) != 0) PetscCall(MatSetValue(*matrix, i, j, entry(i, j), INSERT_VALUES));
  PetscCall(MatAssemblyBegin(*matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*matrix, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetEquation(BilevelState state, River *river)
{
  Mat e_y, e_u, yy;
  Vec u;

  PetscFunctionBeginUser;
  PetscCall(CreateMatrix(STATES, STATES, Transport, &river->D));
  PetscCall(CreateMatrix(STATES, CONTROLS, Reach, &river->B));
  PetscCall(MatCreateVecs(river->B, &u, &river->work));
  PetscCall(MatDuplicate(river->D, MAT_DO_NOT_COPY_VALUES, &e_y));
  PetscCall(MatDuplicate(river->B, MAT_DO_NOT_COPY_VALUES, &e_u));
  PetscCall(MatDuplicate(river->D, MAT_DO_NOT_COPY_VALUES, &yy));

  PetscCall(BilevelStateSetLayout(state, river->work, u));
  PetscCall(BilevelStateSetResidual(state, Residual, river));
  PetscCall(BilevelStateSetStateJacobian(state, e_y, StateJacobian, river));
  PetscCall(BilevelStateSetControlJacobian(state, e_u, ControlJacobian, river));
  /* Without these three lines the library differences the Jacobians, which is slower but gives the same weights. */
  PetscCall(BilevelStateSetHessian(state, BILEVEL_BLOCK_YY, yy, StateHessian, river));
  PetscCall(BilevelStateDeclare(state, BILEVEL_FACT_ZERO_YU));
  PetscCall(BilevelStateDeclare(state, BILEVEL_FACT_ZERO_UU));

  /* The state holds its own references. */
  PetscCall(MatDestroy(&e_y));
  PetscCall(MatDestroy(&e_u));
  PetscCall(MatDestroy(&yy));
  PetscCall(VecDestroy(&u));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateProblem(BilevelState state, BilevelProblem *problem)
{
  BilevelPenalties penalties;
  Mat bend;

  PetscFunctionBeginUser;
  PetscCall(CreateMatrix(CONTROLS - 2, CONTROLS, Bend, &bend));
  PetscCall(BilevelPenaltiesCreate(PETSC_COMM_WORLD, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "bend", bend, NULL));
  PetscCall(BilevelProblemCreate(state, penalties, problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  PetscCall(MatDestroy(&bend));
  PetscFunctionReturn(0);
}

/* A discharge around one reach, and its state with uniform noise. */
static PetscErrorCode AddSample(BilevelProblem problem, const River *river, PetscReal reach, PetscRandom noise)
{
  BilevelState state;
  PetscInt first, end;
  PetscScalar *values;
  Vec y, u;

  PetscFunctionBeginUser;
  PetscCall(BilevelProblemGetState(problem, &state));
  PetscCall(BilevelStateCreateVecs(state, &y, &u));
  PetscCall(VecGetOwnershipRange(u, &first, &end));
  PetscCall(VecGetArray(u, &values));
  for (PetscInt i = first; i < end; i++) values[i - first] = 4 * PetscExpReal(-PetscSqr((PetscReal)i - reach) / 8);
  PetscCall(VecRestoreArray(u, &values));
  PetscCall(BilevelStateSolve(state, u, y, NULL));
  PetscCall(VecSetRandom(river->work, noise));
  PetscCall(VecAXPY(y, 1, river->work));
  PetscCall(BilevelProblemAddSample(problem, u, 1, &y));
  PetscCall(VecDestroy(&y));
  PetscCall(VecDestroy(&u));
  PetscFunctionReturn(0);
}

/* Gives the learned loss as a fraction of the loss with hardly any regularisation. */
static PetscErrorCode Learn(BilevelProblem problem, PetscReal *fraction)
{
  const PetscReal tiny[] = {1e-10, 1e-10}, *weights;
  PetscReal loss, unregularised;
  BilevelOptimizer optimizer;
  BilevelReason reason;
  const char *wrong;

  PetscFunctionBeginUser;
  /* A wrong derivative gives wrong weights, so test the callbacks of every new model. */
  PetscCall(BilevelProblemCheckDerivatives(problem, NULL, PETSC_VIEWER_STDOUT_WORLD, &wrong));
  PetscCheck(!wrong[0], PETSC_COMM_WORLD, PETSC_ERR_USER, "These derivatives are wrong: %s", wrong);
  PetscCall(BilevelOptimizerCreate(problem, &optimizer));
  PetscCall(BilevelOptimizerSetFromOptions(optimizer));
  PetscCall(BilevelOptimizerSolve(optimizer));
  PetscCall(BilevelOptimizerGetReason(optimizer, &reason, NULL));
  PetscCheck(reason > 0, PETSC_COMM_WORLD, PETSC_ERR_NOT_CONVERGED, "Learning ended with %s",
             BilevelReasonName(reason));
  PetscCall(BilevelOptimizerGetWeights(optimizer, NULL, &weights));
  PetscCall(BilevelOptimizerGetLoss(optimizer, &loss, NULL));
  PetscCall(BilevelProblemEvaluate(problem, tiny, &unregularised, NULL, NULL));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "size %.3e, bend %.3e: loss %.4f, against %.4f without regularisation\n",
                        weights[0], weights[1], loss, unregularised));
  *fraction = loss / unregularised;
  PetscCall(BilevelOptimizerDestroy(&optimizer));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  BilevelProblem problem = NULL;
  PetscReal fraction = 1;
  BilevelState state;
  PetscRandom noise;
  River river;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(BilevelStateCreate(PETSC_COMM_WORLD, &state));
  PetscCall(SetEquation(state, &river));
  PetscCall(CreateProblem(state, &problem));
  PetscCall(PetscRandomCreate(PETSC_COMM_WORLD, &noise));
  PetscCall(PetscRandomSetInterval(noise, -0.05, 0.05));
  for (int s = 1; s <= SAMPLES; s++) PetscCall(AddSample(problem, &river, s * CONTROLS / (SAMPLES + 1.0), noise));
  PetscCall(Learn(problem, &fraction));

  PetscCall(PetscRandomDestroy(&noise));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelStateDestroy(&state));
  PetscCall(VecDestroy(&river.work));
  PetscCall(MatDestroy(&river.D));
  PetscCall(MatDestroy(&river.B));
  PetscCall(PetscFinalize());
  return fraction < 0.25 ? 0 : 1;
}
