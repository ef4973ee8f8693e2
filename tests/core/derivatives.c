/* The loss, its gradient and its Hessian are exact, for every kind of model and by every method. */
#include "support/expect.h"

enum { R = TOY_PENALTIES };

typedef struct {
  Dense weights, gradient, hessian;
  PetscReal loss;
} Evaluation;

static PetscErrorCode Evaluate(Toy *toy, Dense weights, PetscBool with_hessian, Evaluation *e)
{
  PetscFunctionBeginUser;
  *e = (Evaluation){weights, DenseZero(R, 1), DenseZero(R, R), 0};
  PetscCall(
      BilevelProblemEvaluate(toy->problem, weights.at, &e->loss, e->gradient.at, with_hessian ? e->hessian.at : NULL));
  ExpectConverged(toy);
  PetscFunctionReturn(0);
}

/* The Taylor remainders of the loss after its linear and quadratic terms, and of the gradient after its linear one. */
static PetscErrorCode Remainders(Toy *toy, const Evaluation *base, double h, double remainders[3])
{
  double direction[R] = {0.7, -1, 0.5};
  const Dense step = DenseScale(h, DenseScaleRows(base->weights, (Dense){R, 1, direction}));
  const Dense change = DenseMul(base->hessian, step);
  Evaluation e;

  PetscFunctionBeginUser;
  PetscCall(Evaluate(toy, DenseAdd(base->weights, 1, step), PETSC_FALSE, &e));
  remainders[0] = e.loss - base->loss - DenseDot(base->gradient, step);
  remainders[1] = remainders[0] - DenseDot(step, change) / 2;
  remainders[2] =
      DenseNorm(DenseScaleRows(base->weights, DenseAdd(DenseAdd(e.gradient, -1, base->gradient), -1, change)));
  PetscFunctionReturn(0);
}

static PetscErrorCode ExpectTaylorOrders(Toy *toy, const Evaluation *base)
{
  const double orders[3] = {2, 3, 2};
  double coarse[3], fine[3];

  PetscFunctionBeginUser;
  PetscCall(Remainders(toy, base, 0.04, coarse));
  PetscCall(Remainders(toy, base, 0.01, fine));
  for (int k = 0; k < 3; k++) {
    const double order = log(fabs(coarse[k] / fine[k])) / log(4);

    EXPECT(fabs(order - orders[k]) < 0.15, "remainder %d has order %g, not %g", k, order, orders[k]);
  }
  PetscFunctionReturn(0);
}

/* Every entry of the Hessian, in relative changes of the weights, against central differences of the dense gradient. */
static void ExpectDenseHessian(const Toy *toy, const Evaluation *base)
{
  const double h = 1e-4;
  const Dense dense = DenseZero(R, R), above = DenseZero(R, 1), below = DenseZero(R, 1), w = base->weights;

  for (int j = 0; j < R; j++) {
    const Dense step = DenseColumn(DenseDiagonal(w), j);

    ReferenceLoss(toy, DenseAdd(w, h, step).at, above.at);
    ReferenceLoss(toy, DenseAdd(w, -h, step).at, below.at);
    DenseAssign(DenseColumn(dense, j), DenseScale(0.5 / h, DenseScaleRows(w, DenseAdd(above, -1, below))));
  }
  EXPECT_AT_MOST(DenseDistance(DenseScaleRows(w, DenseMul(base->hessian, DenseDiagonal(w))), dense), 1e-4);
}

static PetscErrorCode ExpectExactDerivatives(Toy *toy)
{
  const Dense weights = DenseZero(R, 1);
  Evaluation base;

  PetscFunctionBeginUser;
  memcpy(weights.at, ToyWeights, sizeof ToyWeights);
  PetscCall(ExpectDenseEvaluation(toy, ToyWeights, 1e-6));
  PetscCall(Evaluate(toy, weights, PETSC_TRUE, &base));
  ExpectDenseHessian(toy, &base);
  PetscCall(ExpectTaylorOrders(toy, &base));
  PetscFunctionReturn(0);
}

/* `methods` lists the methods that apply to the model. */
static PetscErrorCode ByEachMethod(MPI_Comm comm, const char name[], ToySpec spec, const char methods[])
{
  const char *const all[] = {"auto", "subspace", "cg", "full"};
  char options[128];
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(all); k++) {
    if (!strstr(methods, all[k])) continue;
    TestContext("%s by %s", name, all[k]);
    PetscCall(PetscSNPrintf(options, sizeof options, TIGHT "-bilevel_problem_method %s", all[k]));
    spec.options = options;
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(ExpectExactDerivatives(&toy));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ExactForLinearEquation(MPI_Comm comm)
{
  return ByEachMethod(comm, __func__, ToyLinear(), "auto subspace cg full");
}

static PetscErrorCode ExactWithMoreControlsThanStates(MPI_Comm comm)
{
  ToySpec spec = ToyLinear();

  spec.states = 11;
  spec.sensors = 7;
  spec.euclidean = 1;
  return ByEachMethod(comm, __func__, spec, "subspace cg full");
}

static PetscErrorCode ExactWithOperatorsAndNormsPerSample(MPI_Comm comm)
{
  ToySpec spec = ToyLinear();

  spec.samples = 4;
  spec.per_sample = 1;
  return ByEachMethod(comm, __func__, spec, "subspace cg full");
}

static PetscErrorCode ExactForNonlinearEquation(MPI_Comm comm)
{
  ToySpec spec = ToyNonlinear();

  spec.per_sample = 1;
  return ByEachMethod(comm, __func__, spec, "cg full");
}

static PetscErrorCode ExactWithBoundsActive(MPI_Comm comm)
{
  ToySpec specs[] = {ToyLinear(), ToyNonlinear()};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(specs); k++) {
    specs[k].lower = 0.1;
    specs[k].upper = 0.9;
    ToyDefine(comm, specs[k], &toy);
    EXPECT_AT_MOST(pow(DenseNorm(ReferenceInvert(&toy, 0, ToyWeights).free), 2), specs[k].controls - 2);
    PetscCall(ByEachMethod(comm, k ? "nonlinear with bounds" : "linear with bounds", specs[k], "auto full"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ExactWithOwnPenaltyMisfitOrLoss(MPI_Comm comm)
{
  const char *const names[] = {"own penalty", "own misfit", "own loss", "all own, nonlinear"};

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(names); k++) {
    ToySpec spec = k == 3 ? ToyNonlinear() : ToyLinear();

    spec.total_variation = k == 0 || k == 3;
    spec.own_misfit = k == 1 || k == 3;
    spec.own_loss = k == 2 || k == 3;
    PetscCall(ByEachMethod(comm, names[k], spec, k == 3 ? "auto full" : "auto"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ExactWithShellMatrices(MPI_Comm comm)
{
  const char *const names[] = {"shell A and B", "shell C, K and norms", "nonlinear, all shells"};

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(names); k++) {
    ToySpec spec = k == 2 ? ToyNonlinear() : ToyLinear();

    spec.samples = 1;
    spec.states = 9;
    spec.controls = 8;
    spec.shell_state = k != 1;
    spec.shell_terms = k != 0;
    PetscCall(ByEachMethod(comm, names[k], spec, k == 2 ? "auto" : "auto cg"));
  }
  PetscFunctionReturn(0);
}

/* Whether one line of the view names the block and says that it is differenced. */
static int SaysDifferenced(const char view[], BilevelBlock block)
{
  const char *const names[] = {"yy", "yu", "uu"};

  while (*view) {
    const int length = (int)strcspn(view, "\n");
    char line[256];

    (void)snprintf(line, sizeof line, "%.*s", length, view);
    if (TestMentions(line, names[block]) && TestMentions(line, "differenc")) return 1;
    view += length + (view[length] == '\n');
  }
  return 0;
}

static PetscErrorCode MissingBlocksAreDifferencedAndViewSaysSo(MPI_Comm comm)
{
  const char *view;
  Toy toy;

  PetscFunctionBeginUser;
  for (int missing = 0; missing <= 3; missing++) {
    ToySpec spec = ToyNonlinear();

    TestContext("missing block %d (3 is all)", missing);
    for (int block = 0; block < 3; block++) spec.omit[block] = missing == block || missing == 3;
    spec.samples = 1;
    spec.options = "-bilevel_problem_rtol 1e-9";
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(missing == 3 ? ExpectExactDerivatives(&toy) : ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
    PetscCall(TestView(toy.state, &view));
    for (int block = 0; block < 3; block++) EXPECT_TRUE(SaysDifferenced(view, (BilevelBlock)block) == spec.omit[block]);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode BlocksDeclaredZeroAreNotDifferenced(MPI_Comm comm)
{
  ToySpec spec = ToyNonlinear();
  const char *view;
  Toy toy;

  PetscFunctionBeginUser;
  spec.cubic_y = spec.cubic_u = spec.advection = 0;
  spec.omit[BILEVEL_BLOCK_YY] = spec.omit[BILEVEL_BLOCK_UU] = 1;
  spec.options = TIGHT;
  PetscCall(ToyCreate(comm, spec, &toy));
  PetscCall(BilevelStateDeclare(toy.state, BILEVEL_FACT_ZERO_YY));
  PetscCall(BilevelStateDeclare(toy.state, BILEVEL_FACT_ZERO_UU));
  PetscCall(BilevelStateDeclare(toy.state, BILEVEL_FACT_SPD));
  PetscCall(ExpectExactDerivatives(&toy));
  PetscCall(TestView(toy.state, &view));
  EXPECT_TRUE(!TestMentions(view, "differenc"));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* Without this the cases above could pass with a block dropped. */
static PetscErrorCode EachBlockMattersToTheGradient(MPI_Comm comm)
{
  PetscReal loss, gradient[R], dense[R];
  Toy toy;

  PetscFunctionBeginUser;
  for (int site = TOY_E_YY; site <= TOY_E_UU; site++) {
    TestContext("wrong %s", ToySiteNames[site]);
    PetscCall(ToyCreate(comm, ToyNonlinear(), &toy));
    toy.fault.site = (ToySite)site;
    PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, gradient, NULL));
    EXPECT_NEAR(loss, ReferenceLoss(&toy, ToyWeights, dense), 1e-4);
    EXPECT_TRUE(fabs(gradient[0] - dense[0]) * ToyWeights[0] > 1e-5 * loss);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(ExactForLinearEquation),
                            TEST_CASE(ExactWithMoreControlsThanStates),
                            TEST_CASE(ExactWithOperatorsAndNormsPerSample),
                            TEST_CASE(ExactForNonlinearEquation),
                            TEST_CASE(ExactWithBoundsActive),
                            TEST_CASE(ExactWithOwnPenaltyMisfitOrLoss),
                            TEST_CASE(ExactWithShellMatrices),
                            TEST_CASE(MissingBlocksAreDifferencedAndViewSaysSo),
                            TEST_CASE(BlocksDeclaredZeroAreNotDifferenced),
                            TEST_CASE(EachBlockMattersToTheGradient)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
