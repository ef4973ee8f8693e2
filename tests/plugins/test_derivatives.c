/* The plugins' callbacks, and the loss's gradient through them. */
#include <math.h>
#include "fixture.h"

typedef struct {
  const char *type, *options;
  PetscReal weights[3];
  PetscBool sensors;
  PetscReal floor; /* a bound that the inversion must touch, or 0 */
} Variant;

static PetscErrorCode Loss(const Fixture *fixture, const PetscReal weights[], PetscReal *loss, PetscReal gradient[])
{
  BilevelReason reason;
  const char *detail;

  PetscFunctionBeginUser;
  PetscCall(BilevelProblemEvaluate(fixture->problem, weights, loss, gradient, NULL));
  PetscCall(BilevelProblemGetReason(fixture->problem, &reason, &detail));
  EXPECT(reason > 0, "%s", detail);
  PetscFunctionReturn(0);
}

/* J(alpha + t d) - J(alpha) - t J'(alpha) d falls by a factor of 4 when t is halved. */
static PetscErrorCode ExpectSecondOrder(const Fixture *fixture, const PetscReal weights[3])
{
  const PetscReal direction[3] = {1, -0.6, 0.8};
  PetscReal loss, gradient[3] = {0, 0, 0}, remainder[3];

  PetscFunctionBeginUser;
  PetscCall(Loss(fixture, weights, &loss, gradient));
  for (int k = 0; k < 3; k++) {
    PetscReal moved[3], value, change = 0;

    for (int i = 0; i < 3; i++) {
      moved[i] = weights[i] * (1 + ldexp(2e-3, -k) * direction[i]);
      change += gradient[i] * (moved[i] - weights[i]);
    }
    PetscCall(Loss(fixture, moved, &value, NULL));
    remainder[k] = value - loss - change;
  }
  EXPECT_NEAR(remainder[0] / remainder[1], 4, 0.05);
  EXPECT_NEAR(remainder[1] / remainder[2], 4, 0.05);
  PetscFunctionReturn(0);
}

static PetscErrorCode Check(MPI_Comm comm, Variant variant)
{
  Fixture fixture;
  const char *wrong;
  PetscReal least;

  PetscFunctionBeginUser;
  if (variant.sensors) PetscCall(FixtureWrite(comm, sensor_data));
  PetscCall(FixtureOpen(comm, variant.type, variant.options, variant.sensors, &fixture));
  PetscCall(FixtureAddSample(&fixture, 0.03));
  PetscCall(BilevelProblemSetTolerances(fixture.problem, 1e-11, PETSC_DEFAULT));
  PetscCall(BilevelProblemCheckDerivatives(fixture.problem, NULL, NULL, &wrong));
  EXPECT(!wrong[0], "wrong blocks: %s", wrong);
  PetscCall(ExpectSecondOrder(&fixture, variant.weights));
  PetscCall(BilevelProblemGetSolution(fixture.problem, 0, NULL, fixture.truth, NULL));
  PetscCall(VecMin(fixture.truth, NULL, &least));
  if (variant.floor > 0) EXPECT_NEAR(least, variant.floor, 1e-14);
  PetscCall(FixtureClose(&fixture));
  PetscFunctionReturn(0);
}

static PetscErrorCode gradient_is_exact_for_each_coefficient(MPI_Comm comm)
{
  /* phi bends where the truth has values, at both ends. */
  const char *projected = "-n 10,8 -coefficient projected -control_min 0.05 -control_max 1.3 -projection_width 0.4";

  PetscFunctionBeginUser;
  PetscCall(Check(comm, (Variant){"bilinear", "-n 10,8 -sides 3,2", .weights = {1e-5, 1e-4, 2e-4}}));
  PetscCall(Check(comm, (Variant){"bilinear", "-n 10,8 -coefficient exp", .weights = {1e-5, 1e-5, 2e-5}}));
  PetscCall(Check(comm, (Variant){"bilinear", projected, .weights = {1e-5, 1e-4, 2e-4}}));
  PetscFunctionReturn(0);
}

static PetscErrorCode gradient_is_exact_with_bounds_active(MPI_Comm comm)
{
  return Check(comm, (Variant){"bilinear", "-n 10,8 -control_min 0.25", {1e-5, 1e-5, 2e-5}, .floor = 0.25});
}

static PetscErrorCode gradient_is_exact_with_total_variation(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Check(comm, (Variant){"linear", "-n 11,9 -penalties l2,tv", .weights = {1e-3, 1e-3}}));
  PetscCall(Check(comm, (Variant){"linear", "-n 5,4,3 -penalties tv,dz", .weights = {1e-3, 1e-4}}));
  PetscCall(Check(comm, (Variant){"bilinear", "-n 10,8 -penalties l2,tv -tv_smoothing 0.5", .weights = {1e-5, 1e-4}}));
  PetscFunctionReturn(0);
}

static PetscErrorCode gradient_is_exact_with_second_derivatives(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Check(comm, (Variant){"linear", "-n 11,9 -penalties dxx,dxy,dyy", .weights = {1e-6, 1e-5, 1e-5}}));
  PetscCall(Check(comm, (Variant){"bilinear", "-n 10,8 -penalties dxx,dxy,dyy", .weights = {1e-6, 1e-5, 1e-5}}));
  PetscFunctionReturn(0);
}

static PetscErrorCode gradient_is_exact_with_sensors(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Check(comm, (Variant){"linear", "", {1e-3, 1e-3, 2e-3}, .sensors = PETSC_TRUE}));
  PetscCall(Check(comm, (Variant){"bilinear", "-coefficient exp", {1e-4, 1e-4, 2e-4}, .sensors = PETSC_TRUE}));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {
      TEST_CASE(gradient_is_exact_for_each_coefficient), TEST_CASE(gradient_is_exact_with_bounds_active),
      TEST_CASE(gradient_is_exact_with_total_variation), TEST_CASE(gradient_is_exact_with_second_derivatives),
      TEST_CASE(gradient_is_exact_with_sensors)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
