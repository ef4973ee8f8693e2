/* The estimate of the smallest curvature, and the search for other solutions. */
#include "scalar.h"
#include "support/harness.h"
#include "support/reference.h"

/* The smallest eigenvalue of H x = lambda M x on the free set, by bisection on the definiteness of H - lambda M. */
static double SmallestEigenvalue(ReferencePoint point, Dense M)
{
  const Dense held = DenseDiagonal(DenseAdd(DenseConstant(M.rows, 1), -1, point.free));
  double low = 0, high = 1;

  for (int it = 0; it < 50; it++) {
    const double middle = (low + high) / 2;
    const Dense A = DenseScaleRows(point.free, DenseAdd(point.hessian, -middle, M));

    if (DenseEigenvalues(DenseAdd(DenseScaleRows(point.free, DenseTranspose(A)), 1, held)).at[0] > 0) low = middle;
    else high = middle;
  }
  return low;
}

static PetscErrorCode ExpectCurvature(MPI_Comm comm, ToySpec spec, const char variant[])
{
  PetscReal loss, eigenvalue, residual;
  Toy toy;

  PetscFunctionBeginUser;
  TestContext("%s", variant);
  PetscCall(ToyCreate(comm, spec, &toy));
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, NULL, NULL));
  PetscCall(BilevelProblemCheckCurvature(toy.problem, 1, &eigenvalue, &residual));
  const ReferencePoint point = ReferenceInvert(&toy, 1, ToyWeights);
  EXPECT_NEAR(eigenvalue, SmallestEigenvalue(point, toy.samples[1].loss_norm), 1e-4);
  EXPECT_AT_MOST(residual, 1e-3 * eigenvalue);
  if (spec.lower < spec.upper) EXPECT_AT_MOST(DenseDot(point.free, point.free), spec.controls - 1);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode curvature_matches_a_dense_eigenvalue(MPI_Comm comm)
{
  ToySpec large = ToyLinear(), bounded = ToyNonlinear();

  PetscFunctionBeginUser;
  large.states = large.controls = 70;
  large.per_sample = 1;
  bounded.lower = 0.3;
  bounded.upper = 0.7;
  PetscCall(ExpectCurvature(comm, large, "linear, with restarts"));
  PetscCall(ExpectCurvature(comm, ToyNonlinear(), "nonlinear"));
  PetscCall(ExpectCurvature(comm, bounded, "bounded"));
  PetscFunctionReturn(0);
}

/* With y = u^2 and the data 1, each entry's cost (u^2 - 1)^2 / 2 + weight u^2 / 2 has its minima at
   u^2 = 1 - weight / 2, where its curvature is 4 - 2 weight, and a maximum at 0, where that is weight - 2. */
static const PetscReal WEIGHT = 0.5;

static PetscErrorCode InvertWells(Scalar *model, PetscReal start, BilevelReason *reason)
{
  Vec data, control;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreateVecs(model->state, &data, &control));
  PetscCall(VecSet(data, 1));
  PetscCall(VecSet(control, start));
  PetscCall(BilevelProblemSetInitialControl(model->problem, control));
  PetscCall(BilevelProblemInvert(model->problem, &WEIGHT, 1, &data, control));
  PetscCall(BilevelProblemGetReason(model->problem, reason, NULL));
  PetscCall(VecDestroy(&data));
  PetscCall(VecDestroy(&control));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateWells(MPI_Comm comm, Scalar *model)
{
  *model = ScalarDefault();
  model->stiffness = 0;
  return ScalarBuild(comm, model);
}

static PetscErrorCode saddle_point_has_negative_curvature(MPI_Comm comm)
{
  PetscReal eigenvalue, residual;
  BilevelReason reason;
  Scalar model;

  PetscFunctionBeginUser;
  PetscCall(CreateWells(comm, &model));
  PetscCall(InvertWells(&model, 0.5, &reason));
  PetscCall(BilevelProblemCheckCurvature(model.problem, BILEVEL_LAST_INVERSION, &eigenvalue, &residual));
  EXPECT_NEAR(eigenvalue, 4 - 2 * WEIGHT, 1e-4);
  PetscCall(InvertWells(&model, 0, &reason)); /* the gradient vanishes there, so the inversion stays */
  EXPECT_TRUE(reason > 0);
  PetscCall(BilevelProblemCheckCurvature(model.problem, BILEVEL_LAST_INVERSION, &eigenvalue, &residual));
  EXPECT_NEAR(eigenvalue, WEIGHT - 2, 1e-8);
  PetscCall(ScalarDestroy(&model));
  PetscFunctionReturn(0);
}

static PetscErrorCode second_minimum_is_found(MPI_Comm comm)
{
  const PetscReal well = 1 - WEIGHT / 2, bound = -0.5, lowest = (1 - well) * (1 - well) + WEIGHT * well;
  const PetscReal higher = pow(1 - bound * bound, 2) + WEIGHT * bound * bound;
  PetscReal distance, gain;
  BilevelReason reason;
  PetscInt converged;
  Scalar model;

  PetscFunctionBeginUser;
  PetscCall(CreateWells(comm, &model));
  /* The bound cuts off the negative well, whose cost is then higher. */
  PetscCall(BilevelProblemSetControlBounds(model.problem, bound, PETSC_INFINITY));
  PetscCall(InvertWells(&model, -0.05, &reason));
  PetscCall(BilevelProblemCheckUniqueness(model.problem, BILEVEL_LAST_INVERSION, 1, &converged, &distance, &gain));
  EXPECT_TRUE(converged == 1 && distance < 1e-2 && gain < 1e-6);
  PetscCall(BilevelProblemCheckUniqueness(model.problem, BILEVEL_LAST_INVERSION, 6, &converged, &distance, &gain));
  EXPECT_TRUE(converged == 6);
  EXPECT_NEAR(distance, (sqrt(well) - bound) / -bound, 1e-4);
  EXPECT_NEAR(gain, 1 - lowest / higher, 1e-4);
  PetscCall(ScalarDestroy(&model));
  PetscFunctionReturn(0);
}

static PetscErrorCode GetControl(Toy *toy, Dense *values)
{
  Vec control;

  PetscFunctionBeginUser;
  PetscCall(ToyVecs(toy, toy->samples[1].truth, &control));
  PetscCall(BilevelProblemGetSolution(toy->problem, 1, NULL, control, NULL));
  PetscCall(DenseFromVec(control, values));
  PetscFunctionReturn(0);
}

static PetscErrorCode unique_solution_is_reached_from_every_start_and_kept(MPI_Comm comm)
{
  PetscReal loss, distance, gain;
  ToySpec spec = ToyNonlinear();
  BilevelReason reason;
  Dense before, after;
  PetscInt converged;
  Toy toy;

  PetscFunctionBeginUser;
  spec.per_sample = 1;
  PetscCall(ToyCreate(comm, spec, &toy));
  EXPECT_ERROR(BilevelProblemCheckCurvature(toy.problem, 1, &loss, NULL), "no solution");
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, NULL, NULL));
  PetscCall(GetControl(&toy, &before));
  EXPECT_ERROR(BilevelProblemCheckUniqueness(toy.problem, 1, 0, NULL, NULL, NULL), "starts");
  PetscCall(BilevelProblemCheckUniqueness(toy.problem, 1, 3, &converged, &distance, &gain));
  EXPECT_TRUE(converged == 3 && distance < 1e-4 && gain < 1e-8);
  toy.fault = (ToyFault){.site = TOY_E_U, .kind = TOY_FAULT_NAN};
  PetscCall(BilevelProblemCheckUniqueness(toy.problem, 1, 2, &converged, &distance, &gain));
  EXPECT_TRUE(converged == 0 && isnan(distance) && isnan(gain));
  PetscCall(BilevelProblemCheckCurvature(toy.problem, 1, &loss, NULL));
  EXPECT_TRUE(isnan(loss));
  toy.fault = (ToyFault){0};
  PetscCall(BilevelProblemGetReason(toy.problem, &reason, NULL));
  PetscCall(GetControl(&toy, &after));
  EXPECT_TRUE(reason > 0 && DenseDistance(after, before) == 0);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode one_start_costs_nothing_for_a_linear_equation(MPI_Comm comm)
{
  PetscReal loss, distance, gain;
  PetscInt64 before, after;
  PetscInt converged;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(ToyCreate(comm, ToyLinear(), &toy));
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss, NULL, NULL));
  PetscCall(BilevelProblemGetWork(toy.problem, BILEVEL_WORK_STATE_SOLVES, &before));
  PetscCall(BilevelProblemCheckUniqueness(toy.problem, 0, 1, &converged, &distance, &gain));
  PetscCall(BilevelProblemGetWork(toy.problem, BILEVEL_WORK_STATE_SOLVES, &after));
  EXPECT_TRUE(converged == 1 && distance == 0 && gain == 0 && after == before);
  PetscCall(BilevelProblemCheckUniqueness(toy.problem, 0, 2, &converged, &distance, &gain));
  EXPECT_TRUE(converged == 2 && distance < 1e-4);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(curvature_matches_a_dense_eigenvalue),
                            TEST_CASE(saddle_point_has_negative_curvature), TEST_CASE(second_minimum_is_found),
                            TEST_CASE(unique_solution_is_reached_from_every_start_and_kept),
                            TEST_CASE(one_start_costs_nothing_for_a_linear_equation)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
