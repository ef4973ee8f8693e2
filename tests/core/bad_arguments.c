/* A bad argument raises an error on all ranks that names the cause, and the handles work as before. */
#include "support/callbacks.h"
#include "support/expect.h"

enum { R = TOY_PENALTIES };

/* A toy, with arguments that fit it. */
typedef struct {
  Toy toy;
  Vec y, u, data[2];
  int ranks, last; /* whether this is the last rank */
} Fixture;

static PetscErrorCode Open(MPI_Comm comm, Fixture *f)
{
  int rank;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &f->ranks));
  f->last = rank == f->ranks - 1;
  TestDeadline(60);
  PetscCall(ToyCreate(comm, ToyLinear(), &f->toy));
  PetscCall(ToyVecs(&f->toy, f->toy.f, &f->y));
  PetscCall(ToyVecs(&f->toy, f->toy.samples[0].truth, &f->u));
  PetscCall(ToyVecs(&f->toy, f->toy.samples[0].data, f->data));
  PetscFunctionReturn(0);
}

/* The toy must still learn its optimum. */
static PetscErrorCode Close(Fixture *f)
{
  PetscInt samples, penalties;
  Learned result;

  PetscFunctionBeginUser;
  PetscCall(BilevelProblemGetSampleCount(f->toy.problem, &samples));
  PetscCall(BilevelPenaltiesGetCount(f->toy.penalties, &penalties));
  EXPECT_TRUE(samples == f->toy.spec.samples && penalties == R);
  PetscCall(Learn(&f->toy, &result));
  ExpectOptimal(&f->toy, &result, 1e-6);
  for (int i = 0; i < R; i++) EXPECT_TRUE(result.active[i] == BILEVEL_BOUND_NONE);
  PetscCall(ToyDestroy(&f->toy));
  PetscFunctionReturn(0);
}

static void ExpectStateRefused(Fixture *f, void *bad)
{
  BilevelProblem problem = NULL;
  KSP ksp;

  EXPECT_ERROR(BilevelStateView(bad, NULL), "state");
  EXPECT_ERROR(BilevelStateSetOptionsPrefix(bad, "a_"), "state");
  EXPECT_ERROR(BilevelStateSetFromOptions(bad), "state");
  EXPECT_ERROR(BilevelStateSetLinear(bad, NULL, NULL, NULL), "state");
  EXPECT_ERROR(BilevelStateSetLayout(bad, f->y, f->u), "state");
  EXPECT_ERROR(BilevelStateSetResidual(bad, ToyResidualCallback, NULL), "state");
  EXPECT_ERROR(BilevelStateSetStateJacobian(bad, NULL, NULL, NULL), "state");
  EXPECT_ERROR(BilevelStateSetControlJacobian(bad, NULL, NULL, NULL), "state");
  EXPECT_ERROR(BilevelStateSetHessian(bad, BILEVEL_BLOCK_YY, NULL, NULL, NULL), "state");
  EXPECT_ERROR(BilevelStateSetPreconditioner(bad, NULL), "state");
  EXPECT_ERROR(BilevelStateDeclare(bad, BILEVEL_FACT_SPD), "state");
  EXPECT_ERROR(BilevelStateSetDomainError(bad, "why"), "state");
  EXPECT_ERROR(BilevelStateGetKSP(bad, &ksp), "state");
  EXPECT_ERROR(BilevelStateCreateVecs(bad, NULL, NULL), "state");
  EXPECT_ERROR(BilevelStateSolve(bad, f->u, f->y, NULL), "state");
  EXPECT_ERROR(BilevelProblemCreate(bad, f->toy.penalties, &problem), "state");
}

static void ExpectPenaltiesRefused(Fixture *f, void *bad)
{
  BilevelProblem problem = NULL;
  const char *name;
  PetscInt count;

  EXPECT_ERROR(BilevelPenaltiesView(bad, NULL), "penalties");
  EXPECT_ERROR(BilevelPenaltiesSetOptionsPrefix(bad, "a_"), "penalties");
  EXPECT_ERROR(BilevelPenaltiesSetFromOptions(bad), "penalties");
  EXPECT_ERROR(BilevelPenaltiesAddQuadratic(bad, "a", NULL, NULL), "penalties");
  EXPECT_ERROR(BilevelPenaltiesAddFunction(bad, "a", NULL, NULL, NULL, NULL), "penalties");
  EXPECT_ERROR(BilevelPenaltiesSetBounds(bad, 0, 1, 2), "penalties");
  EXPECT_ERROR(BilevelPenaltiesGetCount(bad, &count), "penalties");
  EXPECT_ERROR(BilevelPenaltiesGetName(bad, 0, &name), "penalties");
  EXPECT_ERROR(BilevelProblemCreate(f->toy.state, bad, &problem), "penalties");
}

static void ExpectProblemRefused(Fixture *f, void *bad)
{
  BilevelOptimizer optimizer = NULL;
  PetscReal loss;

  EXPECT_ERROR(BilevelProblemView(bad, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetOptionsPrefix(bad, "a_"), "problem");
  EXPECT_ERROR(BilevelProblemSetFromOptions(bad), "problem");
  EXPECT_ERROR(BilevelProblemSetUp(bad), "problem");
  EXPECT_ERROR(BilevelProblemGetState(bad, NULL), "problem");
  EXPECT_ERROR(BilevelProblemGetPenalties(bad, NULL), "problem");
  EXPECT_ERROR(BilevelProblemAddSample(bad, f->u, 2, f->data), "problem");
  EXPECT_ERROR(BilevelProblemGetSampleCount(bad, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetHeldOut(bad, 0, PETSC_TRUE), "problem");
  EXPECT_ERROR(BilevelProblemSetObservation(bad, 0, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetLossNorm(bad, 0, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetMisfit(bad, NULL, NULL, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetLoss(bad, NULL, NULL, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetControlBounds(bad, 0, 1), "problem");
  EXPECT_ERROR(BilevelProblemSetControlBoundVecs(bad, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetInitialControl(bad, f->u), "problem");
  EXPECT_ERROR(BilevelProblemSetCoarse(bad, NULL, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemSetMethod(bad, BILEVEL_METHOD_CG), "problem");
  EXPECT_ERROR(BilevelProblemSetInversion(bad, BILEVEL_INVERSION_SP), "problem");
  EXPECT_ERROR(BilevelProblemSetTolerances(bad, 1e-3, 10), "problem");
  EXPECT_ERROR(BilevelProblemSetSubspaceSize(bad, 100), "problem");
  EXPECT_ERROR(BilevelProblemInvert(bad, ToyWeights, 2, f->data, f->u), "problem");
  EXPECT_ERROR(BilevelProblemEvaluate(bad, ToyWeights, &loss, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemValidate(bad, ToyWeights, &loss), "problem");
  EXPECT_ERROR(BilevelProblemGetSampleLoss(bad, 0, &loss), "problem");
  EXPECT_ERROR(BilevelProblemGetSolution(bad, 0, NULL, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemGetReason(bad, NULL, NULL), "problem");
  EXPECT_ERROR(BilevelProblemGetWork(bad, BILEVEL_WORK_INVERSIONS, NULL), "problem");
  EXPECT_ERROR(BilevelOptimizerCreate(bad, &optimizer), "problem");
}

static void ExpectOptimizerRefused(void *bad)
{
  BilevelReason reason;

  EXPECT_ERROR(BilevelOptimizerView(bad, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetOptionsPrefix(bad, "a_"), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetFromOptions(bad), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetProblem(bad, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetType(bad, "newton"), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetTolerances(bad, 1e-3, 10), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetStart(bad, ToyWeights), "optimizer");
  EXPECT_ERROR(BilevelOptimizerAddMonitor(bad, ToyMonitor, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSetCheckpoint(bad, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerSolve(bad), "optimizer");
  EXPECT_ERROR(BilevelOptimizerStop(bad), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetReason(bad, NULL, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetWeights(bad, NULL, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetLoss(bad, NULL, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetBounds(bad, 0, NULL, NULL, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetIterateCount(bad, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerGetIterate(bad, 0, NULL, NULL, NULL), "optimizer");
  EXPECT_ERROR(BilevelOptimizerRecord(bad, ToyWeights, 1, ToyWeights, &reason), "optimizer");
}

static PetscErrorCode EveryFunctionChecksItsHandle(MPI_Comm comm)
{
  BilevelState destroyed;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  PetscCall(BilevelStateCreate(comm, &destroyed));
  for (int twice = 0; twice < 2; twice++) PetscCall(BilevelStateDestroy(&destroyed));
  EXPECT_TRUE(!destroyed);
  void *const bad[] = {destroyed, f.u, f.toy.state, f.toy.penalties, f.toy.problem, f.toy.optimizer};
  for (int k = 0; k < TEST_COUNT(bad); k++) {
    TestContext("bad handle %d", k);
    if (bad[k] != f.toy.state) ExpectStateRefused(&f, bad[k]);
    if (bad[k] != f.toy.penalties) ExpectPenaltiesRefused(&f, bad[k]);
    if (bad[k] != f.toy.problem) ExpectProblemRefused(&f, bad[k]);
    if (bad[k] != f.toy.optimizer) ExpectOptimizerRefused(bad[k]);
  }
  destroyed = (BilevelState)f.toy.problem;
  EXPECT_ERROR(BilevelStateDestroy(&destroyed), "state");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode MissingAndMistypedArgumentsAreNamed(MPI_Comm comm)
{
  BilevelState state = NULL;
  PetscReal loss;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  BilevelProblem problem = f.toy.problem;
  const Vec holed[] = {f.data[0], f.last ? NULL : f.data[1]};
  EXPECT_ERROR(BilevelStateCreate(comm, NULL), "NULL");
  EXPECT_ERROR(BilevelStateCreate(MPI_COMM_NULL, &state), "comm");
  EXPECT_ERROR(BilevelPenaltiesCreate(comm, NULL), "NULL");
  EXPECT_ERROR(BilevelProblemCreate(f.toy.state, f.toy.penalties, NULL), "NULL");
  EXPECT_ERROR(BilevelOptimizerCreate(problem, NULL), "NULL");
  EXPECT_ERROR(BilevelStateSetLinear(f.toy.state, (Mat)f.u, NULL, NULL), "Mat");
  EXPECT_ERROR(BilevelStateSolve(f.toy.state, NULL, f.y, NULL), "NULL");
  EXPECT_ERROR(BilevelPenaltiesAddQuadratic(f.toy.penalties, NULL, NULL, NULL), "name");
  EXPECT_ERROR(BilevelPenaltiesAddQuadratic(f.toy.penalties, "left", NULL, NULL), "left");
  EXPECT_ERROR(BilevelPenaltiesAddFunction(f.toy.penalties, "own", NULL, NULL, NULL, NULL), "NULL");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.last ? NULL : f.u, 2, f.data), "truth");
  EXPECT_ERROR(BilevelProblemAddSample(problem, (Vec)problem, 2, f.data), "truth");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.u, 2, NULL), "observations");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.u, 2, holed), "observation");
  EXPECT_ERROR(BilevelProblemInvert(problem, NULL, 2, f.data, f.u), "weights");
  EXPECT_ERROR(BilevelProblemInvert(problem, ToyWeights, 2, holed, f.u), "observation");
  EXPECT_ERROR(BilevelProblemEvaluate(problem, f.last ? NULL : ToyWeights, &loss, NULL, NULL), "weights");
  EXPECT_ERROR(BilevelProblemView(problem, (PetscViewer)f.u), "viewer");
  EXPECT_ERROR(BilevelOptimizerAddMonitor(f.toy.optimizer, NULL, NULL), "monitor");
  EXPECT_ERROR(BilevelOptimizerSetType(f.toy.optimizer, NULL), "type");
  EXPECT_ERROR(BilevelOptimizerSetType(f.toy.optimizer, "simplex"), "simplex");
  EXPECT_TRUE(TestMentions(TestMessage(), "quasinewton"));
  EXPECT_ERROR(BilevelOptimizerRegister("own", NULL), "method");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode ValuesOutOfRangeAreNamed(MPI_Comm comm)
{
  const char *name;
  PetscInt64 work;
  PetscReal loss;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  BilevelProblem problem = f.toy.problem;
  EXPECT_ERROR(BilevelStateDeclare(f.toy.state, (BilevelFact)17), "17");
  EXPECT_ERROR(BilevelPenaltiesGetName(f.toy.penalties, R, &name), "3");
  EXPECT_ERROR(BilevelPenaltiesSetBounds(f.toy.penalties, -4, 1, 2), "-4");
  EXPECT_ERROR(BilevelPenaltiesSetBounds(f.toy.penalties, 0, 7, 5), "7");
  EXPECT_ERROR(BilevelPenaltiesSetBounds(f.toy.penalties, 0, 0, 1e-9), "positive|0 <");
  EXPECT_ERROR(BilevelPenaltiesSetBounds(f.toy.penalties, 0, NAN, 1e-9), "nan");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.u, 0, f.data), "0");
  EXPECT_ERROR(BilevelProblemInvert(problem, ToyWeights, -3, f.data, f.u), "-3");
  EXPECT_ERROR(BilevelProblemSetHeldOut(problem, 2, PETSC_TRUE), "sample");
  EXPECT_ERROR(BilevelProblemSetObservation(problem, 17, NULL, NULL), "17");
  EXPECT_ERROR(BilevelProblemSetLossNorm(problem, BILEVEL_LAST_INVERSION, NULL), "sample");
  EXPECT_ERROR(BilevelProblemGetSampleLoss(problem, 17, &loss), "17");
  EXPECT_ERROR(BilevelProblemGetSolution(problem, BILEVEL_ANY_SAMPLE, NULL, f.u, NULL), "sample");
  EXPECT_ERROR(BilevelProblemSetControlBounds(problem, 7, 5), "7");
  EXPECT_ERROR(BilevelProblemSetControlBounds(problem, NAN, 0.1), "nan");
  EXPECT_ERROR(BilevelProblemSetMethod(problem, (BilevelMethod)17), "17");
  EXPECT_ERROR(BilevelProblemSetInversion(problem, (BilevelInversion)17), "17");
  EXPECT_ERROR(BilevelProblemSetTolerances(problem, -0.5, 10), "-0.5");
  EXPECT_ERROR(BilevelProblemSetTolerances(problem, NAN, 10), "nan");
  EXPECT_ERROR(BilevelProblemSetTolerances(problem, 0.5, -17), "-17");
  EXPECT_ERROR(BilevelProblemSetSubspaceSize(problem, -17), "-17");
  EXPECT_ERROR(BilevelProblemGetWork(problem, (BilevelWork)17, &work), "17");
  EXPECT_ERROR(BilevelProblemSetCoarse(problem, problem, NULL, NULL), "coarse|control");
  EXPECT_ERROR(BilevelOptimizerSetTolerances(f.toy.optimizer, -0.5, 10), "-0.5");
  EXPECT_ERROR(BilevelOptimizerSetTolerances(f.toy.optimizer, 0.5, -17), "-17");
  EXPECT_ERROR(BilevelOptimizerGetIterate(f.toy.optimizer, 17, NULL, &loss, NULL), "17");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode BadWeightOnOneRankFailsOnAll(MPI_Comm comm)
{
  const struct {
    PetscReal value;
    const char *words;
  } bad[] = {{-0.25, "-0.25"}, {NAN, "nan"}, {INFINITY, "inf"}, {0.25, "rank"}};
  PetscReal loss;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  for (int k = 0; k < TEST_COUNT(bad) - (f.ranks == 1); k++) {
    const PetscReal weights[R] = {1e-3, f.last ? bad[k].value : 1e-3, 1e-3};
    char words[32];

    TestContext("weight %g", bad[k].value);
    PetscCall(PetscSNPrintf(words, sizeof words, f.ranks > 1 ? "%s|rank" : "%s", bad[k].words));
    EXPECT_ERROR(BilevelProblemInvert(f.toy.problem, weights, 2, f.data, f.u), words);
    EXPECT_ERROR(BilevelProblemEvaluate(f.toy.problem, weights, &loss, NULL, NULL), words);
    PetscCall(BilevelProblemSetHeldOut(f.toy.problem, 1, PETSC_TRUE));
    EXPECT_ERROR(BilevelProblemValidate(f.toy.problem, weights, &loss), words);
    PetscCall(BilevelProblemSetHeldOut(f.toy.problem, 1, PETSC_FALSE));
    EXPECT_ERROR(BilevelOptimizerSetStart(f.toy.optimizer, weights), words);
  }
  EXPECT_ERROR(BilevelOptimizerSetStart(f.toy.optimizer, (PetscReal[R]){1, 0, 1}), "positive");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode BadVectorsAreRefused(MPI_Comm comm)
{
  Vec wrong, holed_truth, holed_data, low;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  BilevelProblem problem = f.toy.problem;
  const Dense truth = DenseZero(f.toy.spec.controls, 1), data = DenseZero(f.toy.spec.sensors, 1);
  truth.at[13] = NAN;
  data.at[15] = INFINITY;
  PetscCall(ToyVecs(&f.toy, DenseZero(23, 1), &wrong));
  PetscCall(ToyVecs(&f.toy, truth, &holed_truth));
  PetscCall(ToyVecs(&f.toy, data, &holed_data));
  truth.at[13] = 50;
  PetscCall(ToyVecs(&f.toy, DenseAdd(truth, 1, DenseConstant(truth.rows, -9)), &low));
  EXPECT_ERROR(BilevelProblemAddSample(problem, wrong, 2, f.data), "23");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.u, 2, (Vec[]){f.data[0], wrong}), "23");
  EXPECT_ERROR(BilevelProblemAddSample(problem, holed_truth, 2, f.data), "nan");
  EXPECT_ERROR(BilevelProblemAddSample(problem, f.u, 2, (Vec[]){f.data[0], holed_data}), "inf");
  EXPECT_ERROR(BilevelProblemInvert(problem, ToyWeights, 1, &wrong, f.u), "23");
  EXPECT_ERROR(BilevelProblemInvert(problem, ToyWeights, 1, &holed_data, f.u), "inf");
  EXPECT_ERROR(BilevelProblemInvert(problem, ToyWeights, 2, f.data, wrong), "23");
  EXPECT_ERROR(BilevelProblemSetInitialControl(problem, wrong), "23");
  EXPECT_ERROR(BilevelProblemSetInitialControl(problem, holed_truth), "nan");
  EXPECT_ERROR(BilevelProblemSetControlBoundVecs(problem, wrong, NULL), "23");
  EXPECT_ERROR(BilevelProblemSetControlBoundVecs(problem, NULL, holed_truth), "nan");
  EXPECT_ERROR(BilevelProblemSetControlBoundVecs(problem, low, f.u), "bound");
  EXPECT_ERROR(BilevelStateSolve(f.toy.state, wrong, f.y, NULL), "23");
  EXPECT_ERROR(BilevelStateSolve(f.toy.state, f.u, wrong, NULL), "23");
  PetscCall(BilevelProblemInvert(problem, ToyWeights, 2, f.data, f.u));
  EXPECT_ERROR(BilevelProblemGetSolution(problem, BILEVEL_LAST_INVERSION, wrong, NULL, NULL), "23");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode OtherCommunicatorsAndPartitionsAreRefused(MPI_Comm comm)
{
  BilevelProblem problem = NULL;
  Vec serial, lopsided;
  Fixture f;
  Toy alone;
  Mat norm;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  PetscCall(ToyCreate(PETSC_COMM_SELF, ToyLinear(), &alone));
  PetscCall(ToyVecs(&alone, alone.samples[0].truth, &serial));
  PetscCall(ToyMat(&alone, alone.M[0], &norm));
  PetscCall(VecCreateMPI(comm, f.last ? alone.spec.controls : 0, PETSC_DETERMINE, &lopsided));
  if (f.ranks > 1) {
    EXPECT_ERROR(BilevelProblemCreate(f.toy.state, alone.penalties, &problem), "communicator");
    EXPECT_ERROR(BilevelProblemAddSample(f.toy.problem, serial, 2, f.data), "communicator");
    EXPECT_ERROR(BilevelProblemSetLossNorm(f.toy.problem, 0, norm), "communicator");
    EXPECT_ERROR(BilevelPenaltiesAddQuadratic(f.toy.penalties, "own", NULL, norm), "communicator");
    EXPECT_ERROR(BilevelProblemInvert(f.toy.problem, ToyWeights, 2, f.data, serial), "communicator");
    EXPECT_ERROR(BilevelProblemInvert(f.toy.problem, ToyWeights, 2, f.data, lopsided), "rank|layout|partition");
  }
  PetscCall(VecDestroy(&lopsided));
  PetscCall(ToyDestroy(&alone));
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

static PetscErrorCode CallsOutOfOrderSayWhatIsMissing(MPI_Comm comm)
{
  BilevelReason reason;
  PetscReal loss;
  Fixture f;

  PetscFunctionBeginUser;
  PetscCall(Open(comm, &f));
  BilevelProblem problem = f.toy.problem;
  PetscCall(BilevelOptimizerGetReason(f.toy.optimizer, &reason, NULL));
  EXPECT_TRUE(reason == BILEVEL_NOT_SOLVED && ProblemReason(&f.toy) == BILEVEL_NOT_SOLVED);
  EXPECT_ERROR(BilevelOptimizerGetWeights(f.toy.optimizer, NULL, NULL), "solve");
  EXPECT_ERROR(BilevelOptimizerGetLoss(f.toy.optimizer, &loss, NULL), "solve");
  EXPECT_ERROR(BilevelOptimizerGetBounds(f.toy.optimizer, 0, &loss, NULL, NULL), "solve");
  EXPECT_ERROR(BilevelOptimizerRecord(f.toy.optimizer, ToyWeights, 1, ToyWeights, &reason), "solve|method");
  EXPECT_ERROR(BilevelProblemGetSolution(problem, 0, NULL, f.u, NULL), "inver");
  EXPECT_ERROR(BilevelProblemGetSolution(problem, BILEVEL_LAST_INVERSION, NULL, f.u, NULL), "inver");
  EXPECT_ERROR(BilevelProblemValidate(problem, ToyWeights, &loss), "held");
  for (int k = 0; k < 2; k++) PetscCall(BilevelProblemSetHeldOut(problem, k, PETSC_TRUE));
  EXPECT_ERROR(BilevelProblemEvaluate(problem, ToyWeights, &loss, NULL, NULL), "sample");
  EXPECT_ERROR(BilevelOptimizerSolve(f.toy.optimizer), "sample");
  for (int k = 0; k < 2; k++) PetscCall(BilevelProblemSetHeldOut(problem, k, PETSC_FALSE));
  PetscCall(BilevelProblemSetUp(problem));
  EXPECT_ERROR(BilevelPenaltiesAddQuadratic(f.toy.penalties, "late", NULL, NULL), "set up|in use");
  EXPECT_ERROR(BilevelStateSetLinear(f.toy.state, NULL, NULL, NULL), "set up|in use");
  PetscCall(Close(&f));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {
      TEST_CASE(EveryFunctionChecksItsHandle),   TEST_CASE(MissingAndMistypedArgumentsAreNamed),
      TEST_CASE(ValuesOutOfRangeAreNamed),       TEST_CASE(BadWeightOnOneRankFailsOnAll),
      TEST_CASE(BadVectorsAreRefused),           TEST_CASE(OtherCommunicatorsAndPartitionsAreRefused),
      TEST_CASE(CallsOutOfOrderSayWhatIsMissing)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
