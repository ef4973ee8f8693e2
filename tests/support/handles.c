/* Describes a toy to the library. */
#include "callbacks.h"

static PetscErrorCode Own(Toy *toy, void *object)
{
  PetscFunctionBeginUser;
  PetscCheck(toy->object_count < TOY_OBJECTS, PETSC_COMM_SELF, PETSC_ERR_MEM, "The toy has too many objects");
  toy->objects[toy->object_count++] = object;
  PetscFunctionReturn(0);
}

PetscErrorCode ToyVecs(Toy *toy, Dense columns, Vec vectors[])
{
  PetscFunctionBeginUser;
  for (int j = 0; j < columns.columns; j++) {
    PetscCall(DenseCreateVec(toy->comm, DenseColumn(columns, j), &vectors[j]));
    PetscCall(Own(toy, vectors[j]));
  }
  PetscFunctionReturn(0);
}

PetscErrorCode ToyMat(Toy *toy, Dense A, Mat *matrix)
{
  PetscFunctionBeginUser;
  PetscCall(DenseCreateMat(toy->comm, A, matrix));
  PetscCall(Own(toy, *matrix));
  PetscFunctionReturn(0);
}

static int IsShell(const Toy *toy, ToySite product)
{
  return product != TOY_NOWHERE && (product < TOY_C_PRODUCT ? toy->spec.shell_state : toy->spec.shell_terms);
}

/* A matrix that does not change. The identity is NULL. */
static PetscErrorCode Constant(Toy *toy, Dense A, ToySite product, Mat *matrix)
{
  PetscFunctionBeginUser;
  *matrix = NULL;
  if (A.rows == A.columns && DenseDistance(A, DenseIdentity(A.rows)) == 0) PetscFunctionReturn(0);
  if (IsShell(toy, product)) PetscCall(ToyCreateShell(toy, A, product, matrix));
  else PetscCall(DenseCreateMat(toy->comm, A, matrix));
  PetscCall(Own(toy, *matrix));
  PetscFunctionReturn(0);
}

/* A matrix for a callback to fill. */
static PetscErrorCode Variable(Toy *toy, int rows, int columns, ToySite product, Mat *matrix)
{
  PetscFunctionBeginUser;
  if (IsShell(toy, product)) PetscCall(ToyCreateShell(toy, DenseZero(rows, columns), product, matrix));
  else PetscCall(DenseCreateEmptyMat(toy->comm, rows, columns, matrix));
  PetscCall(Own(toy, *matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetLayout(Toy *toy)
{
  Vec y = NULL, u = NULL;

  PetscFunctionBeginUser;
  PetscCall(ToyVecs(toy, DenseZero(toy->B.rows, 1), &y));
  PetscCall(ToyVecs(toy, DenseZero(toy->B.columns, 1), &u));
  PetscCall(BilevelStateSetLayout(toy->state, y, u));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetLinear(Toy *toy)
{
  Vec f = NULL;
  Mat A, B;

  PetscFunctionBeginUser;
  PetscCall(Constant(toy, toy->A, TOY_E_Y_PRODUCT, &A));
  PetscCall(Constant(toy, toy->B, TOY_E_U_PRODUCT, &B));
  if (DenseNorm(toy->f) != 0) PetscCall(ToyVecs(toy, toy->f, &f));
  PetscCall(BilevelStateSetLinear(toy->state, A, B, f));
  if (!A && !B) PetscCall(SetLayout(toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetCallbacks(Toy *toy)
{
  BilevelStateHessianFn *const fill[] = {ToyYYCallback, ToyYUCallback, ToyUUCallback};
  const int ny = toy->B.rows, nu = toy->B.columns, rows[] = {ny, ny, nu}, columns[] = {ny, nu, nu};
  Mat matrix;

  PetscFunctionBeginUser;
  PetscCall(SetLayout(toy));
  PetscCall(BilevelStateSetResidual(toy->state, ToyResidualCallback, toy));
  PetscCall(Variable(toy, ny, ny, TOY_E_Y_PRODUCT, &matrix));
  PetscCall(BilevelStateSetStateJacobian(toy->state, matrix, ToyStateJacobianCallback, toy));
  PetscCall(Variable(toy, ny, nu, TOY_E_U_PRODUCT, &matrix));
  PetscCall(BilevelStateSetControlJacobian(toy->state, matrix, ToyControlJacobianCallback, toy));
  for (int block = 0; block < 3; block++) {
    if (toy->spec.omit[block]) continue;
    PetscCall(Variable(toy, rows[block], columns[block], TOY_BLOCK_PRODUCT, &matrix));
    PetscCall(BilevelStateSetHessian(toy->state, (BilevelBlock)block, matrix, fill[block], toy));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode AddPenalty(Toy *toy, int i)
{
  static const char *const names[TOY_PENALTIES] = {"size", "left", "right"};
  Mat K, M;

  PetscFunctionBeginUser;
  if (toy->spec.total_variation && i == toy->spec.penalties - 1) {
    PetscCall(Variable(toy, toy->B.columns, toy->B.columns, TOY_NOWHERE, &M));
    PetscCall(
        BilevelPenaltiesAddFunction(toy->penalties, names[i], ToyPenaltyCallback, M, ToyPenaltyHessianCallback, toy));
    PetscFunctionReturn(0);
  }
  PetscCall(Constant(toy, toy->K[i], TOY_K_PRODUCT, &K));
  PetscCall(Constant(toy, toy->M[i], TOY_NORM_PRODUCT, &M));
  PetscCall(BilevelPenaltiesAddQuadratic(toy->penalties, names[i], K, M));
  PetscFunctionReturn(0);
}

typedef struct {
  Mat C, misfit_norm, loss_norm;
} Setting;

static PetscErrorCode CreateSetting(Toy *toy, const ToySample *sample, Setting *setting)
{
  PetscFunctionBeginUser;
  PetscCall(Constant(toy, sample->C, TOY_C_PRODUCT, &setting->C));
  PetscCall(Constant(toy, sample->misfit_norm, TOY_NORM_PRODUCT, &setting->misfit_norm));
  PetscCall(Constant(toy, sample->loss_norm, TOY_NORM_PRODUCT, &setting->loss_norm));
  PetscFunctionReturn(0);
}

static PetscErrorCode ApplySetting(Toy *toy, PetscInt sample, const Setting *setting)
{
  PetscFunctionBeginUser;
  PetscCall(BilevelProblemSetObservation(toy->problem, sample, setting->C, setting->misfit_norm));
  PetscCall(BilevelProblemSetLossNorm(toy->problem, sample, setting->loss_norm));
  PetscFunctionReturn(0);
}

/* The first sample's operator and norms are the problem's. Samples with another C have a setting of their own. */
static PetscErrorCode AddSamples(Toy *toy)
{
  Setting settings[TOY_SAMPLES];

  PetscFunctionBeginUser;
  PetscCall(CreateSetting(toy, &toy->samples[0], &settings[0]));
  PetscCall(ApplySetting(toy, BILEVEL_ANY_SAMPLE, &settings[0]));
  for (int k = 0; k < toy->spec.samples; k++) {
    const ToySample *sample = &toy->samples[k];
    Vec truth = NULL, data[TOY_OBJECTS];
    int owner = 0;

    PetscCall(ToyVecs(toy, sample->truth, &truth));
    PetscCall(ToyVecs(toy, sample->data, data));
    PetscCall(BilevelProblemAddSample(toy->problem, truth, sample->data.columns, data));
    if (sample->held_out) PetscCall(BilevelProblemSetHeldOut(toy->problem, k, PETSC_TRUE));
    while (toy->samples[owner].C.at != sample->C.at) owner++;
    if (owner > 0 && owner == k) PetscCall(CreateSetting(toy, sample, &settings[k]));
    if (owner > 0) PetscCall(ApplySetting(toy, k, &settings[owner]));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode SetTerms(Toy *toy)
{
  const ToySpec *spec = &toy->spec;
  Mat hessian;

  PetscFunctionBeginUser;
  if (spec->own_misfit) {
    PetscCall(Variable(toy, toy->samples[0].C.rows, toy->samples[0].C.rows, TOY_NOWHERE, &hessian));
    PetscCall(BilevelProblemSetMisfit(toy->problem, ToyMisfitCallback, hessian, ToyMisfitHessianCallback, toy));
  }
  if (spec->own_loss) {
    PetscCall(Variable(toy, toy->B.columns, toy->B.columns, TOY_NOWHERE, &hessian));
    PetscCall(BilevelProblemSetLoss(toy->problem, ToyLossCallback, hessian, ToyLossHessianCallback, toy));
  }
  if (spec->lower < spec->upper) PetscCall(BilevelProblemSetControlBounds(toy->problem, spec->lower, spec->upper));
  PetscFunctionReturn(0);
}

PetscErrorCode ToyBuild(Toy *toy)
{
  const ToySpec *spec = &toy->spec;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreate(toy->comm, &toy->state));
  if (spec->options) {
    PetscCall(PetscOptionsCreate(&toy->options));
    PetscCall(PetscOptionsInsertString(toy->options, spec->options));
    PetscCall(PetscObjectSetOptions((PetscObject)toy->state, toy->options));
  }
  if (spec->prefix) PetscCall(BilevelStateSetOptionsPrefix(toy->state, spec->prefix));
  if (spec->callbacks || spec->cubic_y != 0 || spec->mixed != 0 || spec->cubic_u != 0) PetscCall(SetCallbacks(toy));
  else PetscCall(SetLinear(toy));
  PetscCall(BilevelPenaltiesCreate(toy->comm, &toy->penalties));
  for (int i = 0; i < spec->penalties; i++) PetscCall(AddPenalty(toy, i));
  PetscCall(BilevelProblemCreate(toy->state, toy->penalties, &toy->problem));
  PetscCall(AddSamples(toy));
  PetscCall(SetTerms(toy));
  PetscCall(BilevelOptimizerCreate(toy->problem, &toy->optimizer));
  PetscCall(BilevelOptimizerSetFromOptions(toy->optimizer));
  PetscFunctionReturn(0);
}

PetscErrorCode ToyCreate(MPI_Comm comm, ToySpec spec, Toy *toy)
{
  ToyDefine(comm, spec, toy);
  return ToyBuild(toy);
}

PetscErrorCode ToyDestroy(Toy *toy)
{
  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerDestroy(&toy->optimizer));
  PetscCall(BilevelProblemDestroy(&toy->problem));
  PetscCall(BilevelPenaltiesDestroy(&toy->penalties));
  PetscCall(BilevelStateDestroy(&toy->state));
  while (toy->object_count) PetscCall(PetscObjectDestroy(&toy->objects[--toy->object_count]));
  if (toy->options) PetscCall(PetscOptionsDestroy(&toy->options));
  DenseRelease(toy->mark);
  PetscFunctionReturn(0);
}
