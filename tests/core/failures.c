/* A solve that fails says so and yields NaN. One that can back off does. */
#include "support/expect.h"

enum { R = TOY_PENALTIES };

static int AllNaN(const PetscReal values[], int count)
{
  for (int i = 0; i < count; i++)
    if (!isnan(values[i])) return 0;
  return 1;
}

/* Every kind of solve fails, with `words` in the problem's report. */
static PetscErrorCode ExpectNothingSolves(Toy *toy, const char words[])
{
  PetscReal loss = 1, gradient[R] = {0}, hessian[R * R] = {0};
  BilevelReason reason;
  const char *detail;
  Learned result;
  Dense control;
  Vec u;

  PetscFunctionBeginUser;
  PetscCall(Invert(toy, 0, ToyWeights, &control));
  PetscCall(BilevelProblemGetReason(toy->problem, &reason, &detail));
  EXPECT_TRUE(reason < 0 && AllNaN(control.at, control.rows));
  EXPECT(TestMentions(BilevelReasonName(reason), words) || TestMentions(detail, words), "%s: %s",
         BilevelReasonName(reason), detail);
  PetscCall(ToyVecs(toy, control, &u));
  EXPECT_ERROR(BilevelProblemGetSolution(toy->problem, BILEVEL_LAST_INVERSION, NULL, u, NULL), "converge");
  PetscCall(BilevelProblemEvaluate(toy->problem, ToyWeights, &loss, gradient, hessian));
  EXPECT_TRUE(ProblemReason(toy) < 0 && isnan(loss) && AllNaN(gradient, R) && AllNaN(hessian, R * R));
  EXPECT_ERROR(BilevelProblemGetSolution(toy->problem, 0, NULL, u, NULL), "converge");
  PetscCall(BilevelProblemSetHeldOut(toy->problem, 1, PETSC_TRUE));
  PetscCall(BilevelProblemValidate(toy->problem, ToyWeights, &loss));
  EXPECT_TRUE(ProblemReason(toy) < 0 && isnan(loss));
  PetscCall(BilevelProblemSetHeldOut(toy->problem, 1, PETSC_FALSE));
  for (int i = 0; i < R; i++)
    PetscCall(BilevelPenaltiesSetBounds(toy->penalties, i, ToyWeights[i] / 10, ToyWeights[i] * 2));
  PetscCall(Learn(toy, &result));
  EXPECT_TRUE(result.reason < 0 && isnan(result.loss) && AllNaN(result.weights, R));
  PetscFunctionReturn(0);
}

static PetscErrorCode IterationLimitIsAReasonAndCanBeLifted(MPI_Comm comm)
{
  const char *const options[] = {"-bilevel_problem_method subspace", "-bilevel_problem_method cg", "",
                                 "-bilevel_problem_inversion sp", "-bilevel_inversion_tao_type bntr"};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    ToySpec spec = k < 2 ? ToyLinear() : ToyNonlinear();
    Dense control;

    TestContext("nonlinear %d, %s", k >= 2, options[k]);
    spec.options = options[k];
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(BilevelProblemSetTolerances(toy.problem, PETSC_DEFAULT, 1));
    PetscCall(Invert(&toy, 0, ToyWeights, &control));
    EXPECT_TRUE(ProblemReason(&toy) < 0 && AllNaN(control.at, control.rows));
    PetscCall(BilevelProblemSetTolerances(toy.problem, PETSC_DEFAULT, 1000));
    PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 5e-5));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode FailedInnerSolvesNeverLookLearned(MPI_Comm comm)
{
  const char *const options[] = {
      "-bilevel_problem_method cg -bilevel_hessian_ksp_max_it 1",
      "-bilevel_problem_method full -bilevel_kkt_ksp_type gmres -bilevel_kkt_pc_type none -bilevel_kkt_ksp_max_it 1",
      "-bilevel_state_ksp_type gmres -bilevel_state_pc_type none -bilevel_state_ksp_max_it 1"};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    ToySpec spec = k == 2 ? ToyNonlinear() : ToyLinear();

    TestContext("%s", options[k]);
    spec.options = options[k];
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(ExpectNothingSolves(&toy, "LINEAR_SOLVE|ITERATIONS|DIVERGED_STATE"));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode DomainErrorOfOneRankIsReportedByAll(MPI_Comm comm)
{
  BilevelReason reason;
  Learned result;
  Vec y, u;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(ToyCreate(comm, ToyNonlinear(), &toy));
  toy.fault = (ToyFault){.site = TOY_RESIDUAL, .kind = TOY_FAULT_DOMAIN, .last_rank_only = 1};
  PetscCall(ToyVecs(&toy, toy.samples[0].truth, &u));
  PetscCall(ToyVecs(&toy, toy.f, &y));
  PetscCall(BilevelStateSolve(toy.state, u, y, &reason));
  EXPECT_TRUE(reason == BILEVEL_DIVERGED_DOMAIN);
  EXPECT_ERROR(BilevelStateSolve(toy.state, u, y, NULL), "planted fault");
  PetscCall(ExpectNothingSolves(&toy, "planted fault"));
  toy.fault.site = TOY_NOWHERE;
  PetscCall(Learn(&toy, &result));
  ExpectOptimal(&toy, &result, 1e-6);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode FailedAdjointSolveIsNoZeroGradient(MPI_Comm comm)
{
  PetscReal loss, gradient[R];
  ToySpec spec = ToyLinear();
  Toy toy;

  PetscFunctionBeginUser;
  spec.options = "-bilevel_problem_method cg";
  PetscCall(ToyCreate(comm, spec, &toy));
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, NULL, NULL));
  ExpectConverged(&toy);
  PetscCall(BilevelProblemSetTolerances(toy.problem, PETSC_DEFAULT, 2));
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, gradient, NULL));
  EXPECT_TRUE(ProblemReason(&toy) < 0 && AllNaN(gradient, R));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* The two states are u / (1 + 0.3 u) and -u / (1 - 0.3 u). Their sum, about -0.6 u^2, is observed to be -0.5, so the
   cold start u = 0 is a maximum of the cost. */
static PetscErrorCode MaximumDoesNotPassForASolution(MPI_Comm comm)
{
  const ToySpec spec = {.states = 2,
                        .controls = 1,
                        .sensors = 1,
                        .samples = 1,
                        .repeats = 1,
                        .penalties = 1,
                        .mixed = 0.3,
                        .euclidean = 1};
  const PetscReal weight = 1e-2;
  PetscReal loss, gradient;
  ReferencePoint solution;
  Toy toy;

  PetscFunctionBeginUser;
  ToyDefine(comm, spec, &toy);
  toy.B.at[1] = -1;
  toy.samples[0].C.at[0] = toy.samples[0].C.at[1] = 1;
  toy.samples[0].data.at[0] = -0.5;
  EXPECT_TRUE(ReferenceAt(&toy, 0, &weight, DenseZero(1, 1)).hessian.at[0] < 0);
  PetscCall(ToyBuild(&toy));
  PetscCall(BilevelProblemEvaluate(toy.problem, &weight, &loss, &gradient, NULL));
  if (ProblemReason(&toy) > 0) {
    PetscCall(GetSolution(&toy, 0, &solution));
    EXPECT_TRUE(ReferenceAt(&toy, 0, &weight, solution.control).hessian.at[0] > 0);
  } else EXPECT_TRUE(ProblemReason(&toy) == BILEVEL_DIVERGED_INDEFINITE && isnan(gradient));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* With the control's cubic term alone the first full step overshoots, beyond the limit that the solution respects. */
static PetscErrorCode InversionBacksOffFromOutsideTheDomain(MPI_Comm comm)
{
  const char *const options[] = {"", "-bilevel_problem_inversion sp", "-bilevel_inversion_tao_type bntr"};
  ToySpec spec = ToyLinear();
  Dense control;
  int faults = 0;
  Toy toy;

  PetscFunctionBeginUser;
  spec.cubic_u = 2;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    TestContext("%s", options[k]);
    spec.options = options[k];
    PetscCall(ToyCreate(comm, spec, &toy));
    const ReferencePoint dense = ReferenceInvert(&toy, 0, ToyWeights);
    for (int i = 0; i < spec.states; i++) toy.state_limit = fmax(toy.state_limit, 1.3 * fabs(dense.state.at[i]));
    PetscCall(Invert(&toy, 0, ToyWeights, &control));
    ExpectConverged(&toy);
    EXPECT_AT_MOST(DenseDistance(control, dense.control), 1e-5);
    faults += toy.faults;
    PetscCall(ToyDestroy(&toy));
  }
  EXPECT_TRUE(faults > 0);
  PetscFunctionReturn(0);
}

/* After the first iterate the next call of the loss gives NaN, which fails one evaluation at trial weights. */
static PetscErrorCode SpoilNextTrial(BilevelOptimizer optimizer PETSC_UNUSED, PetscInt iteration, void *ctx)
{
  Toy *toy = ctx;
  const int next = toy->calls[toy->fault.site] + 1;

  if (iteration == 0) toy->fault = (ToyFault){toy->fault.site, TOY_FAULT_NAN, next, next, 1};
  return 0;
}

static PetscErrorCode OuterMethodsBackOffFromFailedTrials(MPI_Comm comm)
{
  const char *const types[] = {BILEVEL_OPTIMIZER_NEWTON, BILEVEL_OPTIMIZER_QUASINEWTON, BILEVEL_OPTIMIZER_PAPER};
  const ToySite sites[] = {TOY_LOSS, TOY_E_YU};
  ToySpec spec = ToyNonlinear();
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  spec.own_loss = spec.samples = 1;
  spec.penalties = 2;
  for (int k = 0; k < 2 * TEST_COUNT(types); k++) {
    TestContext("%s, NaN in %s", types[k / 2], ToySiteNames[sites[k % 2]]);
    PetscCall(ToyCreate(comm, spec, &toy));
    toy.fault = (ToyFault){.site = sites[k % 2], .first = INT_MAX};
    PetscCall(BilevelOptimizerSetType(toy.optimizer, types[k / 2]));
    PetscCall(BilevelOptimizerSetStart(toy.optimizer, ToyWeights));
    PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, SpoilNextTrial, &toy));
    PetscCall(Learn(&toy, &result));
    EXPECT_TRUE(toy.faults == 1);
    ExpectOptimal(&toy, &result, 1e-6);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

/* The state is d / (1 + alpha), and best at alpha = 0.25. The model ends at alpha = 1, and inversions fail below. */
static PetscErrorCode WallOfFailedInversionsIsNoOptimum(MPI_Comm comm)
{
  const char *const types[] = {BILEVEL_OPTIMIZER_NEWTON, BILEVEL_OPTIMIZER_QUASINEWTON, BILEVEL_OPTIMIZER_PAPER};
  const PetscReal start = 5;
  Learned result;
  int ranks;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  for (int k = 0; k < (ranks == 1 ? TEST_COUNT(types) : 1); k++) { /* SNES makes very many reductions at the wall */
    TestContext("%s", types[k]);
    ToyDefineDiagonal(comm, 2, 1, "-bilevel_problem_max_it 12", &toy);
    toy.spec.callbacks = 1;
    toy.samples[0].data = DenseConstant(2, 1);
    toy.samples[0].truth = DenseConstant(2, 0.8);
    toy.state_limit = 0.5;
    PetscCall(ToyBuild(&toy));
    PetscCall(BilevelOptimizerSetType(toy.optimizer, types[k]));
    PetscCall(BilevelOptimizerSetStart(toy.optimizer, &start));
    PetscCall(Learn(&toy, &result));
    EXPECT(result.reason < 0, "%s: %s", BilevelReasonName(result.reason), result.detail);
    EXPECT(0.999 < result.weights[0] && result.weights[0] < 1.5, "the best weight is %g", result.weights[0]);
    EXPECT_NEAR(result.loss, 2 * pow(0.8 - 1 / (1 + result.weights[0]), 2), 2e-5);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {
      TEST_CASE(IterationLimitIsAReasonAndCanBeLifted), TEST_CASE(FailedInnerSolvesNeverLookLearned),
      TEST_CASE(DomainErrorOfOneRankIsReportedByAll),   TEST_CASE(FailedAdjointSolveIsNoZeroGradient),
      TEST_CASE(MaximumDoesNotPassForASolution),        TEST_CASE(InversionBacksOffFromOutsideTheDomain),
      TEST_CASE(OuterMethodsBackOffFromFailedTrials),   TEST_CASE(WallOfFailedInversionsIsNoOptimum)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
