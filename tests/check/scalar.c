#include "scalar.h"
#include "support/dense.h"

Scalar ScalarDefault(void)
{
  return (Scalar){.size = 12, .stiffness = 1, .reaction = 1, .unit_e = 1, .unit_y = 1, .unit_u = 1};
}

/* A derivative of g at one entry of the control. */
static double Law(Scalar *model, int order, double u)
{
  const double x = u / model->unit_u, square[] = {x * x, 2 * x, 2}, logarithm[] = {log(x), 1 / x, -1 / (x * x)};

  if (model->law == SCALAR_LOG && !(x > 0)) {
    model->evaluations_below++;
    (void)BilevelStateSetDomainError(model->state, "the control is not positive");
    return 0;
  }
  return (model->law == SCALAR_LOG ? logarithm : square)[order] / pow(model->unit_u, order);
}

static double Fault(const Scalar *model, int which, PetscInt row)
{
  return 1 + (!model->faulty_row || row == model->faulty_row ? model->faults[which] : 0);
}

static PetscErrorCode Residual(BilevelState state PETSC_UNUSED, Vec y, Vec u, Vec residual, void *ctx)
{
  const size_t mark = DenseMark();
  Scalar *model = ctx;
  Dense dy, e;

  PetscFunctionBeginUser;
  PetscCall(DenseFromVec(y, &dy));
  PetscCall(DenseFromVec(u, &e));
  for (int i = 0; i < e.rows; i++) {
    const double difference = 2 * dy.at[i] - (i ? dy.at[i - 1] : 0) - (i + 1 < e.rows ? dy.at[i + 1] : 0);

    e.at[i] = model->unit_e *
              ((model->stiffness * difference + model->reaction * dy.at[i]) / model->unit_y - Law(model, 0, e.at[i]));
  }
  PetscCall(DenseToVec(e, residual));
  DenseRelease(mark);
  PetscFunctionReturn(0);
}

static PetscErrorCode Assemble(Mat matrix)
{
  PetscFunctionBeginUser;
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode StateJacobian(BilevelState state PETSC_UNUSED, Vec y, Vec u PETSC_UNUSED, Mat jacobian, void *ctx)
{
  const Scalar *model = ctx;
  const double unit = model->unit_e / model->unit_y, side = -unit * model->stiffness;
  PetscInt start, end;

  PetscFunctionBeginUser;
  PetscCall(VecGetOwnershipRange(y, &start, &end));
  for (PetscInt i = start; i < end; i++) {
    const PetscInt columns[] = {i - 1, i, i + 1 < model->size ? i + 1 : -1};
    const PetscScalar values[] = {side, unit * model->reaction * Fault(model, 0, i) - 2 * side, side};

    PetscCall(MatSetValues(jacobian, 1, &i, 3, columns, values, INSERT_VALUES));
  }
  PetscCall(Assemble(jacobian));
  PetscFunctionReturn(0);
}

/* e_u without a multiplier, and e_uu with one. */
static PetscErrorCode FillDiagonal(BilevelState state PETSC_UNUSED, Vec y PETSC_UNUSED, Vec u, Vec multiplier,
                                   Mat matrix, void *ctx)
{
  const int order = multiplier ? 2 : 1;
  const size_t mark = DenseMark();
  Scalar *model = ctx;
  Dense du, weights = DenseConstant((int)model->size, 1);
  PetscInt start, end;

  PetscFunctionBeginUser;
  PetscCall(DenseFromVec(u, &du));
  if (multiplier) PetscCall(DenseFromVec(multiplier, &weights));
  PetscCall(VecGetOwnershipRange(u, &start, &end));
  for (PetscInt i = start; i < end; i++)
    PetscCall(MatSetValue(matrix, i, i,
                          -model->unit_e * weights.at[i] * Law(model, order, du.at[i]) * Fault(model, order, i),
                          INSERT_VALUES));
  DenseRelease(mark);
  PetscCall(Assemble(matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode ControlJacobian(BilevelState state, Vec y, Vec u, Mat jacobian, void *ctx)
{
  return FillDiagonal(state, y, u, NULL, jacobian, ctx);
}

PetscErrorCode ScalarBuild(MPI_Comm comm, Scalar *model)
{
  BilevelPenalties penalties;
  Mat matrices[3];
  Vec layout;

  PetscFunctionBeginUser;
  for (int i = 0; i < 3; i++)
    PetscCall(MatCreateAIJ(comm, PETSC_DECIDE, PETSC_DECIDE, model->size, model->size, 3, NULL, 2, NULL, &matrices[i]));
  PetscCall(MatCreateVecs(matrices[0], &layout, NULL));
  PetscCall(BilevelStateCreate(comm, &model->state));
  PetscCall(BilevelStateSetLayout(model->state, layout, layout));
  PetscCall(BilevelStateSetResidual(model->state, Residual, model));
  PetscCall(BilevelStateSetStateJacobian(model->state, matrices[0], StateJacobian, model));
  PetscCall(BilevelStateSetControlJacobian(model->state, matrices[1], ControlJacobian, model));
  PetscCall(BilevelStateSetHessian(model->state, BILEVEL_BLOCK_UU, matrices[2], FillDiagonal, model));
  PetscCall(BilevelStateDeclare(model->state, BILEVEL_FACT_ZERO_YY));
  PetscCall(BilevelStateDeclare(model->state, BILEVEL_FACT_ZERO_YU));
  PetscCall(BilevelStateDeclare(model->state, BILEVEL_FACT_SPD));
  PetscCall(BilevelPenaltiesCreate(comm, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelProblemCreate(model->state, penalties, &model->problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  for (int i = 0; i < 3; i++) PetscCall(MatDestroy(&matrices[i]));
  PetscCall(VecDestroy(&layout));
  PetscFunctionReturn(0);
}

PetscErrorCode ScalarDestroy(Scalar *model)
{
  PetscFunctionBeginUser;
  PetscCall(BilevelProblemDestroy(&model->problem));
  PetscCall(BilevelStateDestroy(&model->state));
  PetscFunctionReturn(0);
}
