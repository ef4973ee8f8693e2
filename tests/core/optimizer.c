/* The outer methods: their optimum, boxes, kinks, history and monitors. */
#include "support/expect.h"

enum { R = TOY_PENALTIES };

static const char *const types[] = {"-bilevel_optimizer_type newton", "-bilevel_optimizer_type quasinewton",
                                    "-bilevel_optimizer_type tao -bilevel_optimizer_tao_type bntr",
                                    "-bilevel_optimizer_type paper", "-bilevel_optimizer_type descent"};

/* A user's own outer method: projected steepest descent on log J over log alpha, with a fixed step. */
static PetscErrorCode Descend(BilevelOptimizer optimizer, const PetscReal start[], BilevelReason *reason)
{
  PetscReal weights[R], gradient[R], loss, lower, upper;
  BilevelProblem problem;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerGetProblem(optimizer, &problem));
  memcpy(weights, start, sizeof weights);
  for (*reason = BILEVEL_NOT_SOLVED; !*reason;) {
    double change = 0;

    PetscCall(BilevelProblemEvaluate(problem, weights, &loss, gradient, NULL));
    PetscCall(BilevelOptimizerRecord(optimizer, weights, loss, gradient, reason));
    for (int i = 0; i < R; i++) {
      PetscCall(BilevelOptimizerGetBounds(optimizer, i, &lower, &upper, NULL));
      const double next = fmin(fmax(weights[i] * exp(-1.5 * weights[i] * gradient[i] / loss), lower), upper);
      change = fmax(change, fabs(log(next / weights[i])));
      weights[i] = next;
    }
    if (!*reason && change < 2e-4) *reason = BILEVEL_CONVERGED_TOLERANCE;
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode Create(MPI_Comm comm, ToySpec spec, const char options[], Toy *toy)
{
  PetscFunctionBeginUser;
  TestContext("%s", options);
  PetscCall(BilevelOptimizerRegister("descent", Descend));
  spec.options = options;
  PetscCall(ToyCreate(comm, spec, toy));
  PetscCall(BilevelOptimizerSetStart(toy->optimizer, ToyWeights));
  PetscFunctionReturn(0);
}

typedef struct {
  PetscInt calls, stop_after; /* the last rank alone asks to stop after this many calls, unless it is 0 */
  PetscReal losses[512];
} Watcher;

static PetscErrorCode Watch(BilevelOptimizer optimizer, PetscInt iteration, void *ctx)
{
  MPI_Comm comm = PetscObjectComm((PetscObject)optimizer);
  Watcher *watcher = ctx;
  int rank, size;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &size));
  EXPECT_TRUE(iteration == watcher->calls);
  PetscCall(BilevelOptimizerGetIterate(optimizer, iteration, NULL, &watcher->losses[watcher->calls++], NULL));
  if (watcher->calls == watcher->stop_after && rank == size - 1) PetscCall(BilevelOptimizerStop(optimizer));
  PetscFunctionReturn(0);
}

/* The history is what the monitor saw, it stays in the box, and it ends at the result. */
static PetscErrorCode ExpectHistory(const Toy *toy, const Watcher *watcher, const Learned *result)
{
  const PetscReal *weights, *gradient;
  PetscReal loss = NAN;
  PetscInt count;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerGetIterateCount(toy->optimizer, &count));
  EXPECT_TRUE(count == watcher->calls && count >= 2);
  for (PetscInt k = 0; k < count; k++) {
    PetscCall(BilevelOptimizerGetIterate(toy->optimizer, k, &weights, &loss, &gradient));
    EXPECT_NEAR(loss, watcher->losses[k], k < count - 1 ? 0 : 1e-5); /* the last is confirmed after the run */
    for (int i = 0; i < R; i++)
      EXPECT_TRUE(result->lower[i] <= weights[i] && weights[i] <= result->upper[i] && isfinite(gradient[i]));
  }
  EXPECT_NEAR(loss, result->loss, 1e-5);
  PetscFunctionReturn(0);
}

static PetscErrorCode AllMethodsReachOneOptimum(MPI_Comm comm)
{
  Learned expected, result;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(LearnOptimum(comm, ToyLinear(), &expected));
  for (int k = 0; k < TEST_COUNT(types); k++) {
    Watcher watcher = {0};

    PetscCall(Create(comm, ToyLinear(), types[k], &toy));
    PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, Watch, &watcher));
    PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, ToyMonitor, &toy));
    PetscCall(Learn(&toy, &result));
    ExpectOptimal(&toy, &result, 1e-6);
    EXPECT_NEAR(result.loss, expected.loss, 2e-5);
    PetscCall(ExpectHistory(&toy, &watcher, &result));
    EXPECT_TRUE(toy.calls[TOY_MONITOR] == watcher.calls);
    if (k == 0) EXPECT_AT_MOST(watcher.calls, 15);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode PapersSecondAlgorithmAgreesWithNewton(MPI_Comm comm)
{
  const char *const options[] = {"", "-bilevel_optimizer_type paper -bilevel_problem_inversion sp",
                                 "-bilevel_optimizer_type quasinewton"};
  Learned results[3];
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    PetscCall(Create(comm, ToyNonlinear(), options[k], &toy));
    PetscCall(Learn(&toy, &results[k]));
    ExpectOptimal(&toy, &results[k], 1e-6);
    EXPECT_NEAR(results[k].loss, results[0].loss, 2e-5);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode WeightsRestOnBoundsOrStayFixed(MPI_Comm comm)
{
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 2 * TEST_COUNT(types); k++) {
    const int all_fixed = k % 2;

    PetscCall(Create(comm, ToyLinear(), types[k / 2], &toy));
    PetscCall(BilevelPenaltiesSetBounds(toy.penalties, 0, 3e-3, 3e-3));
    PetscCall(BilevelPenaltiesSetBounds(toy.penalties, 1, all_fixed ? 1e-5 : PETSC_DEFAULT, 1e-5));
    if (all_fixed) PetscCall(BilevelPenaltiesSetBounds(toy.penalties, 2, 7e-4, 7e-4));
    PetscCall(Learn(&toy, &result));
    ExpectOptimal(&toy, &result, 1e-6);
    EXPECT_TRUE(result.weights[0] == 3e-3 && result.weights[1] == 1e-5);
    EXPECT_TRUE(result.active[2] == (all_fixed ? BILEVEL_BOUND_LOWER : BILEVEL_BOUND_NONE));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode OneBoundMayLieBeyondTheDefaultBox(MPI_Comm comm)
{
  const char *const options[] = {"-bilevel_penalties_min 1e9", "-bilevel_penalties_max 1e-25"};
  ToySpec spec = ToyLinear();
  Learned result;

  PetscFunctionBeginUser;
  spec.penalties = 1;
  spec.controls = 10;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    TestContext("%s", options[k]);
    spec.options = options[k];
    PetscCall(LearnOptimum(comm, spec, &result));
    EXPECT_TRUE(k ? result.upper[0] == 1e-25 : result.lower[0] == 1e9);
  }
  PetscFunctionReturn(0);
}

/* With t = 1 / (1 + alpha) and u <= 1,
     J = (min(2 t_0, 1) - 2)^2 + (t_0 - 0.2)^2 + (0.8 t_1 - 0.2)^2 + (0.4 t_1 - 0.1)^2,
   which is least, 1.09, at the kink alpha_0 = 1 and at the smooth minimum alpha_1 = 3. */
static PetscErrorCode StopsAtAKinkWithATrueReason(MPI_Comm comm)
{
  double data[] = {2, 0.8, 1, 0.4}, truth[] = {2, 0.2, 0.2, 0.1};
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 4; k++) {
    TestContext("%s", types[k]);
    ToyDefineDiagonal(comm, 4, 2, types[k], &toy);
    toy.samples[0].data.at = data;
    toy.samples[0].truth.at = truth;
    PetscCall(ToyBuild(&toy));
    PetscCall(BilevelProblemSetControlBounds(toy.problem, PETSC_NINFINITY, 1));
    PetscCall(Learn(&toy, &result));
    EXPECT(k || result.reason == BILEVEL_CONVERGED_KINK, "%s: %s", BilevelReasonName(result.reason), result.detail);
    EXPECT_TRUE(result.reason != BILEVEL_NOT_SOLVED);
    if (result.reason > 0) EXPECT_NEAR(result.loss, 1.09, 1e-4);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ConvergesWithControlBoundsActive(MPI_Comm comm)
{
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  for (int seed = 1; seed <= 4; seed++) {
    ToySpec spec = seed % 2 ? ToyLinear() : ToyNonlinear();

    TestContext("seed %d", seed);
    spec.seed = (uint64_t)seed;
    spec.lower = 0.1;
    spec.upper = 0.9;
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(Learn(&toy, &result));
    ExpectOptimal(&toy, &result, result.reason == BILEVEL_CONVERGED_KINK ? 1e-4 : 1e-6);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

/* The result of an unfinished run is a real point, at which the problem is left. */
static PetscErrorCode ExpectBestPointKept(const Toy *toy, const Learned *result)
{
  ReferencePoint solution;

  PetscFunctionBeginUser;
  EXPECT_NEAR(result->loss, ReferenceLoss(toy, result->weights, NULL), 2e-5);
  EXPECT_AT_MOST(result->loss, ReferenceLoss(toy, ToyWeights, NULL) * (1 + 2e-5));
  PetscCall(GetSolution(toy, 0, &solution));
  EXPECT_AT_MOST(DenseDistance(solution.control, ReferenceInvert(toy, 0, result->weights).control), 1e-5);
  PetscFunctionReturn(0);
}

static PetscErrorCode OneRankStopsTheRunWhichCanBeRepeated(MPI_Comm comm)
{
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(types); k++) {
    Watcher watcher = {.stop_after = k ? 2 : 1};

    PetscCall(Create(comm, ToyLinear(), types[k], &toy));
    PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, Watch, &watcher));
    PetscCall(Learn(&toy, &result));
    EXPECT_TRUE(result.reason == BILEVEL_DIVERGED_STOPPED && watcher.calls == watcher.stop_after);
    PetscCall(ExpectBestPointKept(&toy, &result));
    watcher = (Watcher){0};
    PetscCall(Learn(&toy, &result));
    EXPECT_TRUE(result.reason > 0);
    PetscCall(ExpectHistory(&toy, &watcher, &result));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode IterationLimitKeepsTheBestPoint(MPI_Comm comm)
{
  PetscInt count;
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 2 * TEST_COUNT(types); k++) {
    const PetscInt limit = k % 2;

    PetscCall(Create(comm, ToyLinear(), types[k / 2], &toy));
    /* One iteration on so small a subspace would finish. */
    if (limit) PetscCall(BilevelProblemSetMethod(toy.problem, BILEVEL_METHOD_CG));
    PetscCall(BilevelOptimizerSetTolerances(toy.optimizer, PETSC_DEFAULT, limit));
    PetscCall(Learn(&toy, &result));
    PetscCall(BilevelOptimizerGetIterateCount(toy.optimizer, &count));
    EXPECT_TRUE(result.reason == BILEVEL_DIVERGED_ITERATIONS);
    EXPECT_NEAR((double)count, (double)limit + 1, 0);
    for (int i = 0; !limit && i < R; i++) EXPECT_NEAR(result.weights[i], ToyWeights[i], 1e-14);
    PetscCall(ExpectBestPointKept(&toy, &result));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ViewShowsTheWholeSetUp(MPI_Comm comm)
{
  const char *const words[] = {"quasinewton", "size", "left", "right", "subspace", "CONVERGED_TOLERANCE"};
  const char *view;
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(Create(comm, ToyLinear(), types[1], &toy));
  PetscCall(TestView(toy.optimizer, &view));
  EXPECT_TRUE(!TestMentions(view, "CONVERGED"));
  PetscCall(Learn(&toy, &result));
  PetscCall(TestView(toy.optimizer, &view));
  for (int k = 0; k < TEST_COUNT(words); k++) EXPECT(TestMentions(view, words[k]), "no \"%s\" in\n%s", words[k], view);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(AllMethodsReachOneOptimum),
                            TEST_CASE(PapersSecondAlgorithmAgreesWithNewton),
                            TEST_CASE(WeightsRestOnBoundsOrStayFixed),
                            TEST_CASE(OneBoundMayLieBeyondTheDefaultBox),
                            TEST_CASE(StopsAtAKinkWithATrueReason),
                            TEST_CASE(ConvergesWithControlBoundsActive),
                            TEST_CASE(OneRankStopsTheRunWhichCanBeRepeated),
                            TEST_CASE(IterationLimitKeepsTheBestPoint),
                            TEST_CASE(ViewShowsTheWholeSetUp)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
