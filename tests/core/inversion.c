/* Inversions and evaluations at given weights: their solutions and their cost. */
#include "support/expect.h"

static const char *const methods[] = {TIGHT "-bilevel_problem_method subspace", TIGHT "-bilevel_problem_method cg",
                                      TIGHT "-bilevel_problem_method full"};

static PetscErrorCode ExpectDenseInversion(Toy *toy, const PetscReal weights[], double rtol)
{
  const ReferencePoint dense = ReferenceInvert(toy, 0, weights);
  ReferencePoint found;
  Dense control;

  PetscFunctionBeginUser;
  PetscCall(Invert(toy, 0, weights, &control));
  ExpectConverged(toy);
  if (ProblemReason(toy) <= 0) PetscFunctionReturn(0);
  EXPECT_AT_MOST(DenseDistance(control, dense.control), rtol);
  for (int i = 0; i < control.rows; i++)
    EXPECT_TRUE(toy->lower.at[i] <= control.at[i] && control.at[i] <= toy->upper.at[i]);
  PetscCall(GetSolution(toy, BILEVEL_LAST_INVERSION, &found));
  EXPECT_AT_MOST(DenseDistance(found.control, control), 1e-14);
  EXPECT_AT_MOST(DenseDistance(found.state, dense.state), rtol);
  EXPECT_AT_MOST(DenseDistance(found.multiplier, dense.multiplier), 100 * rtol);
  PetscFunctionReturn(0);
}

static PetscErrorCode StateSolveSatisfiesTheEquation(MPI_Comm comm)
{
  ToySpec specs[] = {ToyLinear(), ToyNonlinear()};
  BilevelReason reason;
  Dense state;
  Vec y, u;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(specs); k++) {
    PetscCall(ToyCreate(comm, specs[k], &toy));
    PetscCall(ToyVecs(&toy, toy.samples[0].truth, &u));
    PetscCall(ToyVecs(&toy, DenseConstant(toy.A.rows, NAN), &y)); /* an output, whose values must not matter */
    PetscCall(BilevelStateSolve(toy.state, u, y, &reason));
    PetscCall(DenseFromVec(y, &state));
    EXPECT_TRUE(reason > 0);
    EXPECT_AT_MOST(DenseDistance(state, ToyState(&toy, toy.samples[0].truth)), 1e-9);
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode NewtonSPAndTaoReachOneSolution(MPI_Comm comm)
{
  const char *const options[] = {"",
                                 "-bilevel_problem_inversion sp",
                                 "-bilevel_problem_method full",
                                 "-bilevel_problem_inversion sp -bilevel_problem_method full",
                                 "-bilevel_inversion_tao_type bntr",
                                 "-bilevel_inversion_tao_type bnls"};
  Toy toy;

  PetscFunctionBeginUser;
  for (int bounded = 0; bounded < 2; bounded++)
    for (int k = 0; k < TEST_COUNT(options); k++) {
      ToySpec spec = ToyNonlinear();

      TestContext("bounded %d, %s", bounded, options[k]);
      spec.options = options[k];
      spec.samples = 1;
      spec.lower = 0.1 * bounded;
      spec.upper = 0.9 * bounded;
      PetscCall(ToyCreate(comm, spec, &toy));
      PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-5));
      PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 5e-5));
      PetscCall(ToyDestroy(&toy));
    }
  PetscFunctionReturn(0);
}

static PetscErrorCode InnerSolversObeyTheirPrefixes(MPI_Comm comm)
{
  const char *const options[] = {
      "-bilevel_state_ksp_type bcgs -bilevel_state_pc_type jacobi",
      "-bilevel_problem_method cg -bilevel_penalty_ksp_type preonly -bilevel_penalty_pc_type jacobi",
      "-bilevel_problem_method cg -bilevel_hessian_ksp_max_it 400",
      "-bilevel_problem_method full -bilevel_kkt_ksp_type gmres"};
  PetscInt unused;
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    ToySpec spec = ToyLinear();

    TestContext("%s", options[k]);
    spec.options = options[k];
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-5));
    PetscCall(PetscOptionsAllUsed(toy.options, &unused));
    EXPECT_AT_MOST(unused, 0);
    if (!k)
      EXPECT_TRUE(ProblemWork(&toy, BILEVEL_WORK_KRYLOV_ITERATIONS) > 2 * ProblemWork(&toy, BILEVEL_WORK_STATE_SOLVES));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ShellEquationUsesItsPreconditioner(MPI_Comm comm)
{
  ToySpec spec = ToyLinear();
  Mat approximation;
  Toy toy;

  PetscFunctionBeginUser;
  spec.shell_state = 1;
  PetscCall(ToyCreate(comm, spec, &toy));
  PetscCall(ToyMat(&toy, DenseAdd(toy.A, 0.01, DenseIdentity(toy.A.rows)), &approximation));
  PetscCall(BilevelStateSetPreconditioner(toy.state, approximation));
  PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-5));
  EXPECT_AT_MOST(ProblemWork(&toy, BILEVEL_WORK_KRYLOV_ITERATIONS), 8 * ProblemWork(&toy, BILEVEL_WORK_STATE_SOLVES));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode BoundsHoldEntryByEntry(MPI_Comm comm)
{
  const char *const names[] = {"lower", "upper", "both, one entry fixed", "all entries fixed"};
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(names); k++) {
    ToySpec spec = ToyLinear();
    Vec lower = NULL, upper = NULL;

    TestContext("%s", names[k]);
    spec.options = TIGHT;
    PetscCall(ToyCreate(comm, spec, &toy));
    for (int i = 0; i < spec.controls; i++) {
      if (k != 1) toy.lower.at[i] = 0.02 * i;
      if (k != 0) toy.upper.at[i] = k == 3 || (k == 2 && i == 5) ? 0.02 * i : 0.8 - 0.03 * i;
    }
    if (k != 1) PetscCall(ToyVecs(&toy, toy.lower, &lower));
    if (k != 0) PetscCall(ToyVecs(&toy, toy.upper, &upper));
    PetscCall(BilevelProblemSetControlBoundVecs(toy.problem, lower, upper));
    PetscCall(VecSet(lower ? lower : upper, NAN)); /* the problem has copies */
    PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-7));
    PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

/* One problem goes through all the weights, so nothing may linger from the previous ones. */
static PetscErrorCode WeightsMayVanishOrJump(MPI_Comm comm)
{
  const PetscReal weights[][TOY_PENALTIES] = {{0, 1e-5, 1e-4}, {0, 0, 0},          {10, 10, 10},
                                              {1e-3, 0, 0},    {1e-9, 1e-1, 1e-9}, {0, 0, 1e-4}};
  ToySpec spec = ToyLinear();
  Toy toy;

  PetscFunctionBeginUser;
  spec.controls = 10;
  for (int m = 0; m < TEST_COUNT(methods); m++) {
    spec.options = methods[m];
    PetscCall(ToyCreate(comm, spec, &toy));
    for (int k = 0; k < TEST_COUNT(weights); k++) {
      TestContext("%s at (%g, %g, %g)", methods[m], weights[k][0], weights[k][1], weights[k][2]);
      PetscCall(ExpectDenseInversion(&toy, weights[k], 1e-6));
      PetscCall(ExpectDenseEvaluation(&toy, weights[k], 1e-6));
    }
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode HeldOutSamplesOnlyValidate(MPI_Comm comm)
{
  ToySpec specs[] = {ToyLinear(), ToyNonlinear()};
  PetscReal mean, losses[4];
  Toy toy;

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(specs); k++) {
    specs[k].samples = 4;
    specs[k].per_sample = 1;
    specs[k].options = TIGHT;
    ToyDefine(comm, specs[k], &toy);
    toy.samples[0].held_out = toy.samples[3].held_out = 1;
    PetscCall(ToyBuild(&toy));
    PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
    PetscCall(BilevelProblemGetSampleLoss(toy.problem, 3, &losses[3]));
    EXPECT_TRUE(isnan(losses[3]));
    PetscCall(BilevelProblemValidate(toy.problem, ToyWeights, &mean));
    for (int s = 0; s < 4; s++) {
      PetscCall(BilevelProblemGetSampleLoss(toy.problem, s, &losses[s]));
      EXPECT_NEAR(losses[s], ReferenceSampleLoss(&toy, s, ToyWeights, NULL), 1e-6);
    }
    EXPECT_NEAR(mean, (losses[0] + losses[3]) / 2, 1e-12);
    toy.samples[0].held_out = 0;
    PetscCall(BilevelProblemSetHeldOut(toy.problem, 0, PETSC_FALSE));
    PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode ChangesAfterASolveTakeEffect(MPI_Comm comm)
{
  ToySpec spec = ToyLinear();
  Vec truth, data[2];
  Mat C, M;
  Toy toy;

  PetscFunctionBeginUser;
  spec.options = TIGHT;
  ToyDefine(comm, spec, &toy);
  toy.spec.samples = 1;
  PetscCall(ToyBuild(&toy));
  PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  TestContext("another sample, with one measurement");
  toy.samples[1].data = DenseColumn(toy.samples[1].data, 0);
  toy.spec.samples = 2;
  PetscCall(ToyVecs(&toy, toy.samples[1].truth, &truth));
  PetscCall(ToyVecs(&toy, toy.samples[1].data, data));
  PetscCall(BilevelProblemAddSample(toy.problem, truth, 1, data));
  PetscCall(VecSet(truth, NAN)); /* the problem has copies */
  PetscCall(VecSet(data[0], NAN));
  PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  TestContext("another operator and other norms");
  toy.samples[1].C = DenseScale(1.2, toy.samples[1].C);
  toy.samples[1].misfit_norm = DenseScale(3, toy.samples[1].misfit_norm);
  toy.samples[0].loss_norm = DenseIdentity(spec.controls);
  PetscCall(ToyMat(&toy, toy.samples[1].C, &C));
  PetscCall(ToyMat(&toy, toy.samples[1].misfit_norm, &M));
  PetscCall(BilevelProblemSetObservation(toy.problem, 1, C, M));
  PetscCall(BilevelProblemSetLossNorm(toy.problem, 0, NULL));
  PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  TestContext("bounds");
  toy.upper = DenseConstant(spec.controls, 0.7);
  PetscCall(BilevelProblemSetControlBounds(toy.problem, PETSC_NINFINITY, 0.7));
  PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  TestContext("another method");
  PetscCall(BilevelProblemSetMethod(toy.problem, BILEVEL_METHOD_FULL));
  PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode ProblemsMayShareAState(MPI_Comm comm)
{
  const PetscReal other_weights[] = {1e-1, 1e-3, 1e-3};
  ToySpec spec = ToyNonlinear();
  BilevelProblem other;
  Vec data, control;
  Toy toy;

  PetscFunctionBeginUser;
  spec.options = TIGHT;
  PetscCall(ToyCreate(comm, spec, &toy));
  PetscCall(BilevelProblemCreate(toy.state, toy.penalties, &other));
  PetscCall(ToyVecs(&toy, DenseConstant(spec.states, 0.9), &data));
  PetscCall(ToyVecs(&toy, DenseZero(spec.controls, 1), &control));
  for (int round = 0; round < 2; round++) {
    PetscCall(BilevelProblemInvert(other, other_weights, 1, &data, control));
    PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
  }
  PetscCall(BilevelProblemDestroy(&other));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode StartingAtTheSolutionSavesSteps(MPI_Comm comm)
{
  Vec start;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(ToyCreate(comm, ToyNonlinear(), &toy));
  PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-5));
  const double cold = ProblemWork(&toy, BILEVEL_WORK_NEWTON_STEPS);
  PetscCall(ToyVecs(&toy, ReferenceInvert(&toy, 0, ToyWeights).control, &start));
  PetscCall(BilevelProblemSetInitialControl(toy.problem, start));
  PetscCall(ExpectDenseInversion(&toy, ToyWeights, 1e-5));
  EXPECT_TRUE(cold >= 3 && cold <= 20);
  EXPECT_AT_MOST(ProblemWork(&toy, BILEVEL_WORK_NEWTON_STEPS) - cold, 1);
  EXPECT_NEAR(ProblemWork(&toy, BILEVEL_WORK_INVERSIONS), 2, 0);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode SamplesShareFactorisations(MPI_Comm comm)
{
  double factorisations[2], products[2];
  ToySpec spec = ToyLinear();
  Toy toy;

  PetscFunctionBeginUser;
  for (int m = 0; m < TEST_COUNT(methods); m++) {
    TestContext("%s", methods[m]);
    for (int many = 0; many < 2; many++) {
      spec.options = methods[m];
      spec.samples = many ? 19 : 1;
      PetscCall(ToyCreate(comm, spec, &toy));
      PetscCall(ExpectDenseEvaluation(&toy, ToyWeights, 1e-6));
      factorisations[many] = ProblemWork(&toy, BILEVEL_WORK_FACTORIZATIONS);
      products[many] = ProblemWork(&toy, BILEVEL_WORK_HESSIAN_PRODUCTS);
      EXPECT_NEAR(ProblemWork(&toy, BILEVEL_WORK_INVERSIONS), spec.samples, 0);
      EXPECT_AT_MOST(2 * products[many], ProblemWork(&toy, BILEVEL_WORK_STATE_SOLVES));
      PetscCall(ToyDestroy(&toy));
    }
    EXPECT_TRUE(factorisations[0] >= 1);
    EXPECT_NEAR(factorisations[1], factorisations[0], 0);
    if (m == 0) EXPECT_AT_MOST(products[1], 6 * products[0]); /* they share the basis too */
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(StateSolveSatisfiesTheEquation), TEST_CASE(NewtonSPAndTaoReachOneSolution),
                            TEST_CASE(InnerSolversObeyTheirPrefixes),  TEST_CASE(ShellEquationUsesItsPreconditioner),
                            TEST_CASE(BoundsHoldEntryByEntry),         TEST_CASE(WeightsMayVanishOrJump),
                            TEST_CASE(HeldOutSamplesOnlyValidate),     TEST_CASE(ChangesAfterASolveTakeEffect),
                            TEST_CASE(ProblemsMayShareAState),         TEST_CASE(StartingAtTheSolutionSavesSteps),
                            TEST_CASE(SamplesShareFactorisations)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
