/* The derivative checker names a planted fault, and nothing else. */
#include <string.h>
#include "scalar.h"
#include "support/harness.h"
#include "support/toy.h"

static PetscErrorCode ExpectBlame(BilevelProblem problem, Vec control, const char expected[])
{
  const char *wrong;

  PetscFunctionBeginUser;
  PetscCall(BilevelProblemCheckDerivatives(problem, control, NULL, &wrong));
  EXPECT(strcmp(wrong, expected) == 0, "blamed \"%s\" and not \"%s\"", wrong, expected);
  PetscFunctionReturn(0);
}

/* It has every callback that there is. */
static ToySpec Complete(int shells)
{
  ToySpec spec = ToyNonlinear();

  spec.total_variation = spec.own_misfit = spec.own_loss = 1;
  spec.shell_state = spec.shell_terms = shells;
  return spec;
}

typedef struct {
  ToySite site;
  const char *blamed;
} Planted;

static PetscErrorCode ExpectFaults(MPI_Comm comm, ToySpec spec, ToyFault fault, const Planted faults[], int count)
{
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(ToyCreate(comm, spec, &toy));
  for (int i = 0; i < count; i++) {
    toy.fault = fault;
    toy.fault.site = faults[i].site;
    TestContext("fault of kind %d in %s", (int)fault.kind, ToySiteNames[faults[i].site]);
    PetscCall(ExpectBlame(toy.problem, NULL, faults[i].blamed));
  }
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode fault_in_a_callback_is_blamed_on_it_alone(MPI_Comm comm)
{
  const Planted faults[] = {{TOY_NOWHERE, ""},
                            {TOY_RESIDUAL, "e_y,e_u"},
                            {TOY_E_Y, "e_y"},
                            {TOY_E_U, "e_u"},
                            {TOY_E_YY, "e_yy"},
                            {TOY_E_YU, "e_yu"},
                            {TOY_E_UU, "e_uu"},
                            {TOY_PENALTY, "right:gradient"},
                            {TOY_PENALTY_HESSIAN, "right:hessian"},
                            {TOY_MISFIT, "misfit:gradient"},
                            {TOY_MISFIT_HESSIAN, "misfit:hessian"},
                            {TOY_LOSS, "loss:gradient"},
                            {TOY_LOSS_HESSIAN, "loss:hessian"}};
  ToySpec bounded = Complete(0);

  PetscFunctionBeginUser;
  PetscCall(ExpectFaults(comm, Complete(0), (ToyFault){0}, faults, TEST_COUNT(faults)));
  bounded.lower = 0.3;
  bounded.upper = 0.5;
  PetscCall(ExpectFaults(comm, bounded, (ToyFault){.last_rank_only = 1}, faults, TEST_COUNT(faults)));
  PetscFunctionReturn(0);
}

static PetscErrorCode fault_in_a_shell_product_is_told_from_one_in_its_transpose(MPI_Comm comm)
{
  const Planted faults[] = {{TOY_NOWHERE, ""},
                            {TOY_E_Y_PRODUCT, "e_y"},
                            {TOY_E_Y_TRANSPOSED, "e_y^T"},
                            {TOY_E_U_PRODUCT, "e_u"},
                            {TOY_E_U_TRANSPOSED, "e_u^T"},
                            {TOY_BLOCK_PRODUCT, "e_yy,e_yu,e_uu"},
                            {TOY_BLOCK_TRANSPOSED, "e_yu^T"},
                            {TOY_C_TRANSPOSED, "C^T"},
                            {TOY_K_TRANSPOSED, "left:K^T"}};
  const Planted linear[] = {{TOY_NOWHERE, ""}, {TOY_E_Y_TRANSPOSED, "A^T"}, {TOY_E_U_TRANSPOSED, "B^T"}};
  ToySpec spec = ToyLinear();

  PetscFunctionBeginUser;
  PetscCall(ExpectFaults(comm, Complete(1), (ToyFault){0}, faults, TEST_COUNT(faults)));
  spec.shell_state = 1;
  PetscCall(ExpectFaults(comm, spec, (ToyFault){0}, linear, TEST_COUNT(linear)));
  PetscFunctionReturn(0);
}

static PetscErrorCode nan_is_blamed_on_its_source(MPI_Comm comm)
{
  const Planted faults[] = {{TOY_RESIDUAL, "e"},
                            {TOY_E_Y, "e_y"},
                            {TOY_E_U, "e_u"},
                            {TOY_E_YU, "e_yu"},
                            {TOY_PENALTY, "right:value"},
                            {TOY_LOSS_HESSIAN, "loss:hessian"}};

  return ExpectFaults(comm, Complete(0), (ToyFault){.kind = TOY_FAULT_NAN, .last_rank_only = 1}, faults,
                      TEST_COUNT(faults));
}

static PetscErrorCode blocks_that_vanish_or_are_left_out_pass(MPI_Comm comm)
{
  const Planted faults[] = {{TOY_NOWHERE, ""}, {TOY_E_Y, "e_y"}, {TOY_E_U, "e_u"}};
  ToySpec spec = ToyLinear();

  PetscFunctionBeginUser;
  spec.callbacks = 1;
  PetscCall(ExpectFaults(comm, spec, (ToyFault){0}, faults, TEST_COUNT(faults)));
  spec = ToyNonlinear();
  spec.omit[0] = spec.omit[1] = spec.omit[2] = 1;
  PetscCall(ExpectFaults(comm, spec, (ToyFault){0}, faults, TEST_COUNT(faults)));
  PetscFunctionReturn(0);
}

static PetscErrorCode false_declarations_are_caught(MPI_Comm comm)
{
  const char *const blamed[] = {"e_yy", "e_yu", "e_uu", "spd"};

  PetscFunctionBeginUser;
  for (int fact = 0; fact < TEST_COUNT(blamed); fact++) {
    ToySpec spec = ToyNonlinear();
    Toy toy;

    if (fact != BILEVEL_FACT_SPD) spec.omit[fact] = 1;
    PetscCall(ToyCreate(comm, spec, &toy));
    PetscCall(BilevelStateDeclare(toy.state, (BilevelFact)fact));
    PetscCall(ExpectBlame(toy.problem, NULL, blamed[fact]));
    PetscCall(ToyDestroy(&toy));
  }
  PetscFunctionReturn(0);
}

/* Checks near a control that spans the given number of decades, down from one unit. */
static PetscErrorCode ExpectScalar(MPI_Comm comm, Scalar model, double decades, const char expected[])
{
  const Dense values = DenseZero((int)model.size, 1);
  Vec control;

  PetscFunctionBeginUser;
  for (int i = 0; i < values.rows; i++) values.at[i] = model.unit_u * pow(10, -decades * i / values.rows);
  PetscCall(DenseCreateVec(comm, values, &control));
  PetscCall(ScalarBuild(comm, &model));
  PetscCall(ExpectBlame(model.problem, control, expected));
  PetscCall(ScalarDestroy(&model));
  PetscCall(VecDestroy(&control));
  PetscFunctionReturn(0);
}

/* No fault, then one of 1% in each block in turn, then in two at once. */
static PetscErrorCode ExpectOnePercent(MPI_Comm comm, Scalar model, double decades)
{
  const char *const blamed[] = {"", "e_y", "e_u", "e_y,e_u", "e_uu", NULL, "e_u,e_uu"};

  PetscFunctionBeginUser;
  for (int set = 0; set < TEST_COUNT(blamed); set++) {
    model.faults[0] = set % 2 ? 0.01 : 0;
    model.faults[1] = set / 2 % 2 ? 0.01 : 0;
    model.faults[2] = set / 4 ? -0.01 : 0;
    if ((set < 6 || !model.faulty_row) && blamed[set]) PetscCall(ExpectScalar(comm, model, decades, blamed[set]));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode one_percent_is_caught_in_any_units(MPI_Comm comm)
{
  const double units[][3] = {{1, 1, 1}, {1e-20, 1e12, 1e-9}, {1e15, 1e-12, 1e9}};

  PetscFunctionBeginUser;
  for (int i = 0; i < TEST_COUNT(units); i++) {
    Scalar model = ScalarDefault();

    TestContext("units %d", i);
    model.law = i ? SCALAR_LOG : SCALAR_SQUARE;
    model.unit_e = units[i][0];
    model.unit_y = units[i][1];
    model.unit_u = units[i][2];
    PetscCall(ExpectOnePercent(comm, model, 1));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode one_percent_is_caught_in_one_row_beside_a_stiff_term(MPI_Comm comm)
{
  Scalar model = ScalarDefault();

  model.size = 500;
  model.stiffness = 1e4;
  model.faulty_row = 123;
  return ExpectOnePercent(comm, model, 1);
}

static PetscErrorCode indefinite_matrix_is_not_spd(MPI_Comm comm)
{
  Scalar model = ScalarDefault();

  model.size = 100;
  model.reaction = -0.002; /* one of the eigenvalues of D is smaller */
  return ExpectScalar(comm, model, 0, "spd");
}

static PetscErrorCode checks_back_off_from_the_edge_of_the_domain(MPI_Comm comm)
{
  Scalar model = ScalarDefault();

  PetscFunctionBeginUser;
  model.law = SCALAR_LOG;
  PetscCall(ExpectOnePercent(comm, model, 4));
  /* The initial control is 0, where the model is undefined; with bounds it is never called outside them. */
  PetscCall(ScalarBuild(comm, &model));
  PetscCall(ExpectBlame(model.problem, NULL, "e"));
  model.evaluations_below = 0;
  PetscCall(BilevelProblemSetControlBounds(model.problem, 1e-3, PETSC_INFINITY));
  PetscCall(ExpectBlame(model.problem, NULL, ""));
  EXPECT_TRUE(model.evaluations_below == 0);
  PetscCall(ScalarDestroy(&model));
  PetscFunctionReturn(0);
}

static PetscErrorCode check_leaves_the_problem_as_it_was(MPI_Comm comm)
{
  PetscReal loss[2], gradient[2][TOY_PENALTIES];
  BilevelReason reason;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(ToyCreate(comm, Complete(0), &toy));
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss[0], gradient[0], NULL));
  PetscCall(ExpectBlame(toy.problem, NULL, ""));
  toy.fault = (ToyFault){TOY_E_UU, TOY_FAULT_ERROR, .last_rank_only = 1};
  EXPECT_ERROR(BilevelProblemCheckDerivatives(toy.problem, NULL, NULL, NULL), "e_uu");
  toy.fault = (ToyFault){0};
  PetscCall(BilevelProblemGetReason(toy.problem, &reason, NULL));
  EXPECT_TRUE(reason > 0);
  PetscCall(BilevelProblemEvaluate(toy.problem, ToyWeights, &loss[1], gradient[1], NULL));
  EXPECT_NEAR(loss[1], loss[0], 1e-5);
  for (int i = 0; i < TOY_PENALTIES; i++) EXPECT_NEAR(gradient[1][i], gradient[0][i], 1e-4);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(fault_in_a_callback_is_blamed_on_it_alone),
                            TEST_CASE(fault_in_a_shell_product_is_told_from_one_in_its_transpose),
                            TEST_CASE(nan_is_blamed_on_its_source),
                            TEST_CASE(blocks_that_vanish_or_are_left_out_pass),
                            TEST_CASE(false_declarations_are_caught),
                            TEST_CASE(one_percent_is_caught_in_any_units),
                            TEST_CASE(one_percent_is_caught_in_one_row_beside_a_stiff_term),
                            TEST_CASE(indefinite_matrix_is_not_spd),
                            TEST_CASE(checks_back_off_from_the_edge_of_the_domain),
                            TEST_CASE(check_leaves_the_problem_as_it_was)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
