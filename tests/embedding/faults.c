/* A callback that fails or yields NaN on one rank, at any stage, gives an error or a reason on every rank.
 *
 * Each callback in turn fails at its first, a middle and its last call of a run. `-site NAME` picks one callback.
 */
#include "support/expect.h"

static PetscErrorCode Run(Toy *toy, Learned *result)
{
  PetscFunctionBeginUser;
  PetscCall(ToyBuild(toy));
  PetscCall(BilevelOptimizerAddMonitor(toy->optimizer, ToyMonitor, toy));
  PetscCall(Learn(toy, result));
  PetscFunctionReturn(0);
}

/* An error must come back. After a NaN the run may instead recover, but then its result must be right. */
static PetscErrorCode Inject(MPI_Comm comm, ToySpec spec, ToyFault fault, const Learned *healthy)
{
  Learned result = {0};
  Toy toy;

  PetscFunctionBeginUser;
  TestContext("%s in %s at call %d%s, %s", fault.kind == TOY_FAULT_ERROR ? "error" : "NaN", ToySiteNames[fault.site],
              fault.first, fault.last ? "" : " and after", spec.options);
  TestDeadline(60);
  ToyDefine(comm, spec, &toy);
  toy.fault = fault;
  const PetscErrorCode code = TEST_QUIETLY(Run(&toy, &result));
  EXPECT_TRUE(toy.faults > 0);
  EXPECT_TRUE(TestSameOnAllRanks(comm, code != 0));
  if (fault.kind == TOY_FAULT_ERROR) EXPECT(code == PETSC_ERR_USER, "error %d: %s", (int)code, TestMessage());
  else if (!code) EXPECT_TRUE(result.reason != BILEVEL_NOT_SOLVED);
  if (!code && result.reason > 0) EXPECT_NEAR(result.loss, healthy->loss, 1e-3);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* Plants the faults in each site from `first` to `last` that a healthy run calls. */
static PetscErrorCode InjectEverywhere(MPI_Comm comm, ToySpec spec, ToySite first, ToySite last)
{
  char only[64] = "";
  Learned healthy;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-site", only, sizeof only, NULL));
  ToyDefine(comm, spec, &toy);
  PetscCall(Run(&toy, &healthy));
  EXPECT(healthy.reason > 0, "%s", healthy.detail);
  EXPECT_TRUE(toy.calls[first] > 0);
  for (ToySite site = first; site <= last; site++) {
    const int calls = toy.calls[site], moments[] = {1, (calls + 1) / 2, calls};

    if (!calls || (*only && strcmp(only, ToySiteNames[site]) != 0)) continue;
    for (int k = 0; k < TEST_COUNT(moments); k++) {
      PetscCall(Inject(comm, spec, (ToyFault){site, TOY_FAULT_ERROR, moments[k], moments[k], 1}, &healthy));
      if (site == TOY_MONITOR) continue;
      PetscCall(Inject(comm, spec, (ToyFault){site, TOY_FAULT_NAN, moments[k], moments[k], 1}, &healthy));
      if (k == 1) PetscCall(Inject(comm, spec, (ToyFault){site, TOY_FAULT_NAN, moments[k], 0, 1}, &healthy));
    }
  }
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* A run of two or three iterates, in a narrow box. */
#define QUICK "-bilevel_problem_rtol 1e-4 -bilevel_penalties_min 1e-3 -bilevel_penalties_max 2e-3 "

static ToySpec Tiny(ToySpec spec, const char options[])
{
  spec.states = 4;
  spec.controls = 3;
  spec.sensors = 5;
  spec.samples = 1;
  spec.penalties = 1;
  spec.noise = 0.1;
  spec.options = options;
  return spec;
}

static PetscErrorCode FaultInEachCallback(MPI_Comm comm)
{
  ToySpec spec = Tiny(ToyNonlinear(), QUICK);

  spec.total_variation = spec.own_misfit = spec.own_loss = 1;
  return InjectEverywhere(comm, spec, TOY_RESIDUAL, TOY_MONITOR);
}

static PetscErrorCode FaultInDifferencedJacobians(MPI_Comm comm)
{
  ToySpec spec = Tiny(ToyNonlinear(), QUICK);

  spec.omit[0] = spec.omit[1] = spec.omit[2] = 1;
  return InjectEverywhere(comm, spec, TOY_E_Y, TOY_E_U);
}

static PetscErrorCode FaultUnderOtherMethods(MPI_Comm comm)
{
  const char *const options[] = {QUICK "-bilevel_optimizer_type quasinewton -bilevel_problem_method full",
                                 QUICK "-bilevel_optimizer_type paper -bilevel_problem_inversion sp",
                                 QUICK "-bilevel_inversion_tao_type bntr"};

  PetscFunctionBeginUser;
  for (int k = 0; k < TEST_COUNT(options); k++) {
    PetscCall(InjectEverywhere(comm, Tiny(ToyNonlinear(), options[k]), TOY_RESIDUAL, TOY_RESIDUAL));
    PetscCall(InjectEverywhere(comm, Tiny(ToyNonlinear(), options[k]), TOY_MONITOR, TOY_MONITOR));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode FaultInShellsOfALinearProblem(MPI_Comm comm)
{
  ToySpec spec = Tiny(ToyLinear(), QUICK);

  spec.shell_state = spec.shell_terms = 1;
  spec.penalties = 2; /* the first has no K */
  return InjectEverywhere(comm, spec, TOY_E_Y_PRODUCT, TOY_NORM_TRANSPOSED);
}

static PetscErrorCode FaultInShellsOfANonlinearEquation(MPI_Comm comm)
{
  ToySpec spec = Tiny(ToyNonlinear(), QUICK);

  spec.shell_state = 1;
  return InjectEverywhere(comm, spec, TOY_E_Y_PRODUCT, TOY_BLOCK_TRANSPOSED);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(FaultInEachCallback), TEST_CASE(FaultInDifferencedJacobians),
                            TEST_CASE(FaultUnderOtherMethods), TEST_CASE(FaultInShellsOfALinearProblem),
                            TEST_CASE(FaultInShellsOfANonlinearEquation)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
