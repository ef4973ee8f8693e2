/* Parts that do not fit together, or make no well-posed problem, raise an error that names the cause. */
#include "support/callbacks.h"
#include "support/expect.h"

/* The error may come from the setter or from the solve. */
static PetscErrorCode BuildAndLearn(Toy *toy)
{
  PetscFunctionBeginUser;
  PetscCall(ToyBuild(toy));
  PetscCall(BilevelOptimizerSolve(toy->optimizer));
  PetscFunctionReturn(0);
}

static PetscErrorCode ExpectRefused(Toy *toy, const char words[])
{
  PetscFunctionBeginUser;
  TestDeadline(60);
  EXPECT_ERROR(BuildAndLearn(toy), words);
  PetscCall(ToyDestroy(toy));
  PetscFunctionReturn(0);
}

/* The parts of a linear toy. */
enum { PARTS = 9 };

static Dense *Part(Toy *toy, int index)
{
  ToySample *s = &toy->samples[0];
  Dense *const parts[PARTS] = {&toy->A, &toy->B,         &toy->f,       &toy->K[1], &toy->M[1],
                               &s->C,   &s->misfit_norm, &s->loss_norm, &s->data};

  return parts[index];
}

static void DefineSingle(MPI_Comm comm, const char options[], Toy *toy)
{
  ToySpec spec = ToyLinear();

  spec.samples = 1;
  spec.options = options;
  ToyDefine(comm, spec, toy);
}

static PetscErrorCode MismatchedSizesAreNamed(MPI_Comm comm)
{
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 2 * PARTS; k++) {
    DefineSingle(comm, NULL, &toy);
    Dense *part = Part(&toy, k / 2);
    const int is_vector = part == &toy.f || part == &toy.samples[0].data;

    TestContext("part %d with 23 %s", k / 2, k % 2 ? "columns" : "rows");
    *part = k % 2 && !is_vector ? DenseInterpolation(part->rows, 23) : DenseInterpolation(23, part->columns);
    PetscCall(ExpectRefused(&toy, "23"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode NaNInAnyPartIsNamed(MPI_Comm comm)
{
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < PARTS; k++) {
    DefineSingle(comm, NULL, &toy);
    const Dense part = *Part(&toy, k);

    TestContext("part %d", k);
    ENTRY(part, part.rows - 1, part.columns - 1) = NAN;
    PetscCall(ExpectRefused(&toy, "nan"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode NormsMustBeSymmetricAndNotNegative(MPI_Comm comm)
{
  const int norms[] = {4, 6, 7};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 2 * TEST_COUNT(norms); k++) {
    DefineSingle(comm, NULL, &toy);
    const Dense norm = *Part(&toy, norms[k / 2]);

    TestContext("part %d", norms[k / 2]);
    if (k % 2) DenseAssign(norm, DenseScale(-1, norm));
    else ENTRY(norm, norm.rows - 1, 0) = norm.at[0];
    PetscCall(ExpectRefused(&toy, k % 2 ? "definite|negative" : "symmetric"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode SingularEquationIsNamed(MPI_Comm comm)
{
  const char *const kinds[] = {"an empty row", "rows that sum to zero", "a product of thin matrices"};
  uint64_t seed = 3;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(kinds); k++) {
    DefineSingle(comm, NULL, &toy);
    const int n = toy.A.rows;

    TestContext("%s", kinds[k]);
    for (int j = 0; k == 0 && j < n; j++) ENTRY(toy.A, n - 2, j) = 0;
    if (k == 1) toy.A = DenseAdd(toy.A, -1, DenseDiagonal(DenseMul(toy.A, DenseConstant(n, 1))));
    if (k == 2) toy.A = DenseMul(DenseRandom(n, n - 1, &seed), DenseRandom(n - 1, n, &seed));
    PetscCall(ExpectRefused(&toy, "singular"));
  }
  PetscFunctionReturn(0);
}

/* No penalty sees a constant, and B is made blind to it. */
static PetscErrorCode SharedNullVectorIsNamed(MPI_Comm comm)
{
  const char *const options[] = {"", "-bilevel_problem_method cg", "-bilevel_problem_method full"};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    DefineSingle(comm, options[k], &toy);
    const Dense ones = DenseConstant(toy.B.columns, 1);

    TestContext("%s", options[k]);
    toy.K[0] = toy.K[1];
    toy.M[0] = toy.M[1];
    toy.B = DenseAdd(toy.B, -1.0 / ones.rows, DenseMul(DenseMul(toy.B, ones), DenseTranspose(ones)));
    PetscCall(ExpectRefused(&toy, "null"));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode BadOptionsAreNamed(MPI_Comm comm)
{
  const char *const bad[][2] = {{"-bilevel_problem_method guess", "guess"},
                                {"-bilevel_problem_inversion guess", "guess"},
                                {"-bilevel_optimizer_type guess", "guess"},
                                {"-bilevel_optimizer_type tao -bilevel_optimizer_tao_type guess", "guess"},
                                {"-bilevel_problem_method cg -bilevel_hessian_ksp_type guess", "guess"},
                                {"-bilevel_state_ksp_type guess", "guess"},
                                {"-bilevel_problem_rtol -0.5", "-0.5"},
                                {"-bilevel_optimizer_max_it -17", "-17"},
                                {"-bilevel_penalties_min 1e-9,1e-9", "bilevel_penalties_min"},
                                {"-bilevel_penalties_max 1,1,1,1", "bilevel_penalties_max"},
                                {"-bilevel_penalties_min 7 -bilevel_penalties_max 5", "7"}};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(bad); k++) {
    TestContext("%s", bad[k][0]);
    DefineSingle(comm, bad[k][0], &toy);
    PetscCall(ExpectRefused(&toy, bad[k][1]));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode MethodThatDoesNotApplyIsNamed(MPI_Comm comm)
{
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < 4; k++) {
    TestContext("variant %d", k);
    DefineSingle(comm, k < 3 ? "-bilevel_problem_method subspace" : "-bilevel_problem_method full", &toy);
    toy.spec.mixed = k == 0 ? 0.1 : 0;
    toy.spec.upper = k == 1;
    toy.spec.total_variation = k == 2;
    toy.spec.shell_state = k == 3;
    PetscCall(ExpectRefused(&toy, k < 3 ? "subspace" : "assembled|shell"));
  }
  PetscFunctionReturn(0);
}

/* Each error asks for the next part, and the problem works once it has them all. */
static PetscErrorCode IncompleteProblemCanBeCompleted(MPI_Comm comm)
{
  ToySpec spec = ToyNonlinear();
  Mat jacobians[2];
  Vec y, u, data;
  Learned result;
  Toy toy;

  PetscFunctionBeginUser;
  spec.sensors = spec.states;
  spec.samples = spec.repeats = spec.penalties = spec.euclidean = 1;
  ToyDefine(comm, spec, &toy);
  PetscCall(ToyVecs(&toy, toy.f, &y));
  PetscCall(ToyVecs(&toy, toy.samples[0].truth, &u));
  PetscCall(ToyVecs(&toy, toy.samples[0].data, &data));
  PetscCall(DenseCreateEmptyMat(comm, spec.states, spec.states, &jacobians[0]));
  PetscCall(DenseCreateEmptyMat(comm, spec.states, spec.controls, &jacobians[1]));
  PetscCall(BilevelStateCreate(comm, &toy.state));
  PetscCall(BilevelPenaltiesCreate(comm, &toy.penalties));
  PetscCall(BilevelProblemCreate(toy.state, toy.penalties, &toy.problem));
  PetscCall(BilevelOptimizerCreate(toy.problem, &toy.optimizer));
  EXPECT_ERROR(BilevelStateSolve(toy.state, u, y, NULL), "SetLinear|SetLayout");
  EXPECT_ERROR(BilevelStateCreateVecs(toy.state, NULL, NULL), "SetLinear|SetLayout");
  PetscCall(BilevelStateSetLayout(toy.state, y, u));
  EXPECT_ERROR(BilevelStateSolve(toy.state, u, y, NULL), "residual");
  PetscCall(BilevelStateSetResidual(toy.state, ToyResidualCallback, &toy));
  EXPECT_ERROR(BilevelStateSolve(toy.state, u, y, NULL), "Jacobian");
  PetscCall(BilevelStateSetStateJacobian(toy.state, jacobians[0], ToyStateJacobianCallback, &toy));
  PetscCall(BilevelStateSetControlJacobian(toy.state, jacobians[0], ToyControlJacobianCallback, &toy));
  EXPECT_ERROR(BilevelStateSolve(toy.state, u, y, NULL), "same Mat");
  PetscCall(BilevelStateSetControlJacobian(toy.state, jacobians[1], ToyControlJacobianCallback, &toy));
  EXPECT_ERROR(BilevelProblemSetUp(toy.problem), "penalt");
  PetscCall(BilevelPenaltiesAddQuadratic(toy.penalties, "size", NULL, NULL));
  EXPECT_ERROR(BilevelOptimizerSolve(toy.optimizer), "sample");
  PetscCall(BilevelProblemAddSample(toy.problem, u, 1, &data));
  for (int k = 0; k < 2; k++) PetscCall(MatDestroy(&jacobians[k])); /* the state has its own references */
  PetscCall(Learn(&toy, &result));
  ExpectOptimal(&toy, &result, 1e-6);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(MismatchedSizesAreNamed),
                            TEST_CASE(NaNInAnyPartIsNamed),
                            TEST_CASE(NormsMustBeSymmetricAndNotNegative),
                            TEST_CASE(SingularEquationIsNamed),
                            TEST_CASE(SharedNullVectorIsNamed),
                            TEST_CASE(BadOptionsAreNamed),
                            TEST_CASE(MethodThatDoesNotApplyIsNamed),
                            TEST_CASE(IncompleteProblemCanBeCompleted)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
