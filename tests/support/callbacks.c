#include "callbacks.h"
#include "formulas.h"

const char *const ToySiteNames[TOY_SITES] = {"nowhere",
                                             "residual",
                                             "e_y",
                                             "e_u",
                                             "e_yy",
                                             "e_yu",
                                             "e_uu",
                                             "penalty",
                                             "penalty Hessian",
                                             "misfit",
                                             "misfit Hessian",
                                             "loss",
                                             "loss Hessian",
                                             "monitor",
                                             "e_y product",
                                             "e_y transposed",
                                             "e_u product",
                                             "e_u transposed",
                                             "block product",
                                             "block transposed",
                                             "C product",
                                             "C transposed",
                                             "K product",
                                             "K transposed",
                                             "norm product",
                                             "norm transposed"};

typedef struct {
  Toy *toy;
  ToySite site;
  Dense A;
} Shell;

/* One call of a callback. */
typedef struct {
  Toy *toy;
  size_t mark;
  int faulty;    /* on this rank */
  double factor; /* for its output */
} Call;

static Call Enter(Toy *toy, ToySite site)
{
  const ToyFault *fault = &toy->fault;
  const int number = ++toy->calls[site];
  Call call = {toy, DenseMark(), 0, 1};
  int rank, size;

  if (fault->site != site || number < fault->first || (fault->last && number > fault->last)) return call;
  toy->faults++;
  MPI_Comm_rank(toy->comm, &rank);
  MPI_Comm_size(toy->comm, &size);
  call.faulty = !fault->last_rank_only || rank == size - 1;
  if (call.faulty && fault->kind == TOY_FAULT_WRONG) call.factor = 1.1;
  if (call.faulty && fault->kind == TOY_FAULT_NAN) call.factor = NAN;
  return call;
}

static PetscErrorCode Leave(Call call)
{
  const ToyFaultKind kind = call.toy->fault.kind;

  PetscFunctionBeginUser;
  DenseRelease(call.mark);
  PetscCheck(!call.faulty || kind != TOY_FAULT_ERROR, PETSC_COMM_SELF, PETSC_ERR_USER, "planted fault");
  if (call.faulty && kind == TOY_FAULT_DOMAIN) PetscCall(BilevelStateSetDomainError(call.toy->state, "planted fault"));
  PetscFunctionReturn(0);
}

static PetscErrorCode Multiply(Mat matrix, int transposed, Vec x, Vec y)
{
  Shell *shell;
  Dense v;

  PetscFunctionBeginUser;
  PetscCall(MatShellGetContext(matrix, &shell));
  const Call call = Enter(shell->toy, (ToySite)((int)shell->site + transposed));
  PetscCall(DenseFromVec(x, &v));
  PetscCall(DenseToVec(DenseScale(call.factor, transposed ? DenseMulT(shell->A, v) : DenseMul(shell->A, v)), y));
  PetscCall(Leave(call));
  PetscFunctionReturn(0);
}

static PetscErrorCode ShellMult(Mat matrix, Vec x, Vec y)
{
  return Multiply(matrix, 0, x, y);
}

static PetscErrorCode ShellMultTranspose(Mat matrix, Vec x, Vec y)
{
  return Multiply(matrix, 1, x, y);
}

static PetscErrorCode ShellDestroy(Mat matrix)
{
  Shell *shell;

  PetscFunctionBeginUser;
  PetscCall(MatShellGetContext(matrix, &shell));
  PetscCall(PetscFree(shell));
  PetscFunctionReturn(0);
}

PetscErrorCode ToyCreateShell(Toy *toy, Dense A, ToySite site, Mat *shell)
{
  Shell *context;

  PetscFunctionBeginUser;
  PetscCall(PetscNew(&context));
  *context = (Shell){toy, site, DenseScale(1, A)};
  PetscCall(MatCreateShell(toy->comm, PETSC_DECIDE, PETSC_DECIDE, A.rows, A.columns, context, shell));
  PetscCall(MatShellSetOperation(*shell, MATOP_MULT, (void (*)(void))ShellMult));
  PetscCall(MatShellSetOperation(*shell, MATOP_MULT_TRANSPOSE, (void (*)(void))ShellMultTranspose));
  PetscCall(MatShellSetOperation(*shell, MATOP_DESTROY, (void (*)(void))ShellDestroy));
  PetscFunctionReturn(0);
}

static PetscErrorCode Fill(Dense A, Mat matrix)
{
  PetscBool is_shell;
  Shell *shell;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectTypeCompare((PetscObject)matrix, MATSHELL, &is_shell));
  if (is_shell) {
    PetscCall(MatShellGetContext(matrix, &shell));
    DenseAssign(shell->A, A);
    PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY));
  } else PetscCall(DenseToMat(A, matrix));
  PetscFunctionReturn(0);
}

PetscErrorCode ToyResidualCallback(BilevelState state, Vec y, Vec u, Vec residual, void *ctx)
{
  Toy *toy = ctx;
  const Call call = Enter(toy, TOY_RESIDUAL);
  PetscInt first, end;
  Dense dy, du;

  PetscFunctionBeginUser;
  PetscCall(DenseFromVec(y, &dy));
  PetscCall(DenseFromVec(u, &du));
  PetscCall(DenseToVec(DenseScale(call.factor, ToyResidual(toy, dy, du)), residual));
  PetscCall(VecGetOwnershipRange(y, &first, &end));
  for (PetscInt i = 0; toy->state_limit > 0 && i < dy.rows; i++) {
    if (fabs(dy.at[i]) <= toy->state_limit) continue;
    toy->faults++;
    if (first <= i && i < end) PetscCall(BilevelStateSetDomainError(state, "beyond the limit"));
  }
  PetscCall(Leave(call));
  PetscFunctionReturn(0);
}

static PetscErrorCode FillDerivative(Toy *toy, ToySite site, Vec y, Vec u, Vec multiplier, Mat matrix)
{
  const Call call = Enter(toy, site);
  Dense dy, du, dm, A;

  PetscFunctionBeginUser;
  PetscCall(DenseFromVec(y, &dy));
  PetscCall(DenseFromVec(u, &du));
  if (multiplier) {
    PetscCall(DenseFromVec(multiplier, &dm));
    A = ToyBlock(toy, (BilevelBlock)(site - TOY_E_YY), dy, du, dm);
  } else A = site == TOY_E_Y ? ToyStateJacobian(toy, dy, du) : ToyControlJacobian(toy, dy, du);
  PetscCall(Fill(DenseScale(call.factor, A), matrix));
  PetscCall(Leave(call));
  PetscFunctionReturn(0);
}

#define JACOBIAN_CALLBACK(name, site)                                                                                  \
  PetscErrorCode name(BilevelState state PETSC_UNUSED, Vec y, Vec u, Mat jacobian, void *ctx)                          \
  {                                                                                                                    \
    return FillDerivative(ctx, site, y, u, NULL, jacobian);                                                            \
  }
#define BLOCK_CALLBACK(name, site)                                                                                     \
  PetscErrorCode name(BilevelState state PETSC_UNUSED, Vec y, Vec u, Vec multiplier, Mat hessian, void *ctx)           \
  {                                                                                                                    \
    return FillDerivative(ctx, site, y, u, multiplier, hessian);                                                       \
  }

JACOBIAN_CALLBACK(ToyStateJacobianCallback, TOY_E_Y)
JACOBIAN_CALLBACK(ToyControlJacobianCallback, TOY_E_U)
BLOCK_CALLBACK(ToyYYCallback, TOY_E_YY)
BLOCK_CALLBACK(ToyYUCallback, TOY_E_YU)
BLOCK_CALLBACK(ToyUUCallback, TOY_E_UU)

static PetscErrorCode Expand(const Toy *toy, ToySite function, Vec x, PetscInt n, const Vec data[], Expansion *result)
{
  const Dense no_norm = {0};
  Dense point, column;

  PetscFunctionBeginUser;
  PetscCall(DenseFromVec(x, &point));
  const Dense columns = DenseZero(point.rows, (int)n);
  for (int j = 0; j < n; j++) {
    PetscCall(DenseFromVec(data[j], &column));
    DenseAssign(DenseColumn(columns, j), column);
  }
  if (function == TOY_PENALTY) *result = ToyPenalty(toy, toy->spec.penalties - 1, point);
  else if (function == TOY_MISFIT) *result = ToyMisfit(toy, no_norm, point, columns);
  else *result = ToyLoss(toy, no_norm, point, columns);
  PetscFunctionReturn(0);
}

static PetscErrorCode Function(Toy *toy, ToySite site, Vec x, PetscInt n, const Vec data[], PetscReal *value,
                               Vec gradient)
{
  const Call call = Enter(toy, site);
  Expansion result;

  PetscFunctionBeginUser;
  PetscCall(Expand(toy, site, x, n, data, &result));
  *value = isnan(call.factor) ? NAN : result.value;
  if (gradient) PetscCall(DenseToVec(DenseScale(call.factor, result.gradient), gradient));
  PetscCall(Leave(call));
  PetscFunctionReturn(0);
}

static PetscErrorCode FunctionHessian(Toy *toy, ToySite function, Vec x, PetscInt n, const Vec data[], Mat hessian)
{
  const Call call = Enter(toy, (ToySite)(function + 1));
  Expansion result;

  PetscFunctionBeginUser;
  PetscCall(Expand(toy, function, x, n, data, &result));
  PetscCall(Fill(DenseScale(call.factor, result.hessian), hessian));
  PetscCall(Leave(call));
  PetscFunctionReturn(0);
}

#define FUNCTION_CALLBACKS(name, hessian_name, site)                                                                   \
  PetscErrorCode name(Vec x, PetscInt n, const Vec data[], PetscReal *value, Vec gradient, void *ctx)                  \
  {                                                                                                                    \
    return Function(ctx, site, x, n, data, value, gradient);                                                           \
  }                                                                                                                    \
  PetscErrorCode hessian_name(Vec x, PetscInt n, const Vec data[], Mat hessian, void *ctx)                             \
  {                                                                                                                    \
    return FunctionHessian(ctx, site, x, n, data, hessian);                                                            \
  }

FUNCTION_CALLBACKS(ToyPenaltyCallback, ToyPenaltyHessianCallback, TOY_PENALTY)
FUNCTION_CALLBACKS(ToyMisfitCallback, ToyMisfitHessianCallback, TOY_MISFIT)
FUNCTION_CALLBACKS(ToyLossCallback, ToyLossHessianCallback, TOY_LOSS)

PetscErrorCode ToyMonitor(BilevelOptimizer optimizer PETSC_UNUSED, PetscInt iteration PETSC_UNUSED, void *ctx)
{
  return Leave(Enter(ctx, TOY_MONITOR));
}
