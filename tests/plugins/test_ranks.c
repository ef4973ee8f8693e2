/* All the ranks together find what each finds alone, point by point. */
#include "fixture.h"

/* Inverts the fixture's sample, and gives every rank the control in the order of files. */
static PetscErrorCode Invert(MPI_Comm comm, const char type[], const char options[], PetscBool file, Vec *whole)
{
  const PetscReal weights[] = {1e-4, 2e-4, 3e-5, 1e-6};
  VecScatter gather;
  Fixture fixture;
  PetscReal loss;
  Vec natural;
  DM dm;

  PetscFunctionBeginUser;
  PetscCall(FixtureOpen(comm, type, options, file, &fixture));
  PetscCall(FixtureAddSample(&fixture, 0.02));
  PetscCall(BilevelProblemSetTolerances(fixture.problem, 1e-10, PETSC_DEFAULT));
  PetscCall(BilevelProblemEvaluate(fixture.problem, weights, &loss, NULL, NULL));
  PetscCall(BilevelProblemGetSolution(fixture.problem, 0, NULL, fixture.truth, NULL));
  PetscCall(VecGetDM(fixture.truth, &dm));
  PetscCall(DMDACreateNaturalVector(dm, &natural));
  PetscCall(DMDAGlobalToNaturalBegin(dm, fixture.truth, INSERT_VALUES, natural));
  PetscCall(DMDAGlobalToNaturalEnd(dm, fixture.truth, INSERT_VALUES, natural));
  PetscCall(VecScatterCreateToAll(natural, &gather, whole));
  PetscCall(VecScatterBegin(gather, natural, *whole, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(gather, natural, *whole, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterDestroy(&gather));
  PetscCall(VecDestroy(&natural));
  PetscCall(FixtureClose(&fixture));
  PetscFunctionReturn(0);
}

static PetscErrorCode Compare(MPI_Comm comm, const char type[], const char options[], PetscBool file)
{
  Vec together = NULL, alone = NULL;
  PetscReal gap, size;

  PetscFunctionBeginUser;
  PetscCall(Invert(comm, type, options, file, &together));
  PetscCall(Invert(PETSC_COMM_SELF, type, options, file, &alone));
  PetscCall(VecAXPY(together, -1, alone));
  PetscCall(VecNorm(together, NORM_INFINITY, &gap));
  PetscCall(VecNorm(alone, NORM_INFINITY, &size));
  EXPECT_AT_MOST(gap / size, 1e-7);
  PetscCall(VecDestroy(&together));
  PetscCall(VecDestroy(&alone));
  PetscFunctionReturn(0);
}

static PetscErrorCode linear_inversions_agree_in_each_dimension(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Compare(comm, "linear", "-dim 1 -n 31 -penalties l2,tv,dxx", PETSC_FALSE));
  PetscCall(Compare(comm, "linear", "-n 13,10 -penalties l2,dx,dy,dxy", PETSC_FALSE));
  PetscCall(Compare(comm, "linear", "-n 5,7,6 -sides 3,2,1", PETSC_FALSE));
  PetscFunctionReturn(0);
}

static PetscErrorCode bilinear_inversions_agree_for_each_coefficient(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Compare(comm, "bilinear", "-n 11,8 -control_min 0.25", PETSC_FALSE));
  PetscCall(Compare(comm, "bilinear", "-n 8,11 -coefficient projected", PETSC_FALSE));
  PetscCall(Compare(comm, "bilinear", "-n 11,8 -coefficient exp -penalties l2,tv,dyy", PETSC_FALSE));
  PetscFunctionReturn(0);
}

static PetscErrorCode inversions_of_sensor_data_agree(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(FixtureWrite(comm, sensor_data));
  PetscCall(Compare(comm, "linear", "", PETSC_TRUE));
  PetscCall(Compare(comm, "bilinear", "", PETSC_TRUE));
  PetscFunctionReturn(0);
}

static PetscErrorCode a_point_for_each_rank_is_enough(MPI_Comm comm)
{
  PetscFunctionBeginUser;
  PetscCall(Compare(comm, "linear", "-n 1,3 -penalties l2,dy,dyy", PETSC_FALSE));
  PetscCall(Compare(comm, "bilinear", "-n 2", PETSC_FALSE));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(linear_inversions_agree_in_each_dimension),
                            TEST_CASE(bilinear_inversions_agree_for_each_coefficient),
                            TEST_CASE(inversions_of_sensor_data_agree), TEST_CASE(a_point_for_each_rank_is_enough)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
