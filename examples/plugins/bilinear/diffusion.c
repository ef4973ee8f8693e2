/* On this mesh, the integral of k grad y . grad z over a triangle is a sum over its two legs:

       (k_1 + k_2 + k_3) / 3 * area / h^2 * (difference of y) * (difference of z).

   So the stiffness matrix A(k) has five points, and e = A(k(u)) y - load at an interior vertex, with the boundary
   values of y taken as zero. On the boundary e = y, which keeps e_y symmetric and positive definite. */
#include "diffusion.h"

typedef enum { FIELD_K, FIELD_Y, FIELD_MULTIPLIER, FIELDS } Field;

typedef struct {
  Grid grid;
  Coefficient coefficient;
  PetscReal edge[RING]; /* area / (3 h^2) for the edge to each neighbour, and 0 for the diagonals */
  Vec load, ghosted[FIELDS];
  PetscScalar *values[FIELDS]; /* between Open() and Close(); FIELD_K holds k or one of its derivatives */
} Diffusion;

/* A field at a vertex and on its ring, which repeats its start so that r + 1 needs no wrapping. */
typedef struct {
  PetscScalar centre, ring[RING + 1];
} Patch;

/* The neighbours at the ends of legs. */
static const PetscInt legs[4] = {5, 3, 0, 2};

static PetscScalar Value(const Diffusion *diffusion, Field field, Point vertex)
{
  const Grid *grid = &diffusion->grid;
  const PetscBool stored = field == FIELD_K ? GridContains(grid, vertex) : MeshIsInterior(grid, vertex);

  return stored ? diffusion->values[field][BlockIndex(&grid->ghosted, vertex)] : 0;
}

static Patch Gather(const Diffusion *diffusion, Field field, Point vertex)
{
  Patch patch = {.centre = Value(diffusion, field, vertex)};

  for (PetscInt r = 0; r < RING; r++) patch.ring[r] = Value(diffusion, field, MeshNeighbour(vertex, r));
  patch.ring[RING] = patch.ring[0];
  return patch;
}

/* The negated entry of A(k) for the leg to neighbour r, from the two triangles beside it. */
static PetscScalar Conductance(const Diffusion *diffusion, const Patch *k, PetscInt r)
{
  return diffusion->edge[r] * (2 * k->centre + 2 * k->ring[r] + k->ring[r + 1] + k->ring[(r + RING - 1) % RING]);
}

/* Fetches the ghost values of the fields that are not NULL, and turns u into a derivative of k. A value of k that is
   not positive is replaced and reported, so that this rank still takes part in the rest of the callback. */
static PetscErrorCode Open(Diffusion *diffusion, BilevelState state, PetscInt order, Vec u, Vec y, Vec multiplier)
{
  const Vec fields[FIELDS] = {u, y, multiplier};
  PetscBool valid = PETSC_TRUE;
  PetscInt count;

  PetscFunctionBeginUser;
  for (PetscInt f = 0; f < FIELDS; f++) {
    if (fields[f]) PetscCall(DMGlobalToLocal(diffusion->grid.dm, fields[f], INSERT_VALUES, diffusion->ghosted[f]));
    PetscCall(VecGetArray(diffusion->ghosted[f], &diffusion->values[f]));
  }
  PetscCall(VecGetLocalSize(diffusion->ghosted[FIELD_K], &count));
  for (PetscInt i = 0; u && i < count; i++) {
    PetscScalar *k = &diffusion->values[FIELD_K][i];

    *k = CoefficientEvaluate(&diffusion->coefficient, order, *k);
    if (order > 0 || CoefficientIsValid(*k)) continue;
    *k = 1;
    valid = PETSC_FALSE;
  }
  if (!valid)
    PetscCall(BilevelStateSetDomainError(state, "the coefficient k(u) is not positive and finite everywhere"));
  PetscFunctionReturn(0);
}

static PetscErrorCode Close(Diffusion *diffusion)
{
  PetscFunctionBeginUser;
  for (PetscInt f = 0; f < FIELDS; f++) PetscCall(VecRestoreArray(diffusion->ghosted[f], &diffusion->values[f]));
  PetscFunctionReturn(0);
}

/* (A(k) y) at an interior vertex. */
static PetscScalar Flux(const Diffusion *diffusion, Point vertex)
{
  const Patch k = Gather(diffusion, FIELD_K, vertex), y = Gather(diffusion, FIELD_Y, vertex);
  PetscScalar sum = 0;

  for (PetscInt l = 0; l < 4; l++) sum += Conductance(diffusion, &k, legs[l]) * (y.centre - y.ring[legs[l]]);
  return sum;
}

static PetscErrorCode Residual(BilevelState state, Vec y, Vec u, Vec residual, void *ctx)
{
  Diffusion *diffusion = ctx;
  const Grid *grid = &diffusion->grid;
  const PetscScalar *load;
  PetscScalar *e;

  PetscFunctionBeginUser;
  PetscCall(Open(diffusion, state, 0, u, y, NULL));
  PetscCall(VecGetArrayRead(diffusion->load, &load));
  PetscCall(VecGetArrayWrite(residual, &e));
  for (PetscInt i = 0; i < grid->count; i++) {
    const Point vertex = GridPoint(grid, i);

    if (MeshIsInterior(grid, vertex)) e[i] = Flux(diffusion, vertex) - load[i];
    else e[i] = diffusion->values[FIELD_Y][BlockIndex(&grid->ghosted, vertex)];
  }
  PetscCall(VecRestoreArrayWrite(residual, &e));
  PetscCall(VecRestoreArrayRead(diffusion->load, &load));
  PetscCall(Close(diffusion));
  PetscFunctionReturn(0);
}

/* e_y = A(k). */
static void StiffnessRow(PetscInt index, const void *ctx, Row *row)
{
  const Point vertex = GridPoint(row->grid, index);
  PetscScalar diagonal = 1;

  if (MeshIsInterior(row->grid, vertex)) {
    const Patch k = Gather(ctx, FIELD_K, vertex);

    diagonal = 0;
    for (PetscInt l = 0; l < 4; l++) {
      const Point neighbour = MeshNeighbour(vertex, legs[l]);
      const PetscScalar conductance = Conductance(ctx, &k, legs[l]);

      diagonal += conductance;
      if (MeshIsInterior(row->grid, neighbour)) RowAdd(row, neighbour, -conductance);
    }
  }
  RowAdd(row, vertex, diagonal);
}

/* e_u, the derivative of A(k(u)) y in u. FIELD_K holds k'. */
static void CouplingRow(PetscInt index, const void *ctx, Row *row)
{
  const Diffusion *diffusion = ctx;
  const Point vertex = GridPoint(row->grid, index);
  PetscScalar flux[RING], total = 0;
  Patch slope, y;

  if (!MeshIsInterior(row->grid, vertex)) return;
  slope = Gather(diffusion, FIELD_K, vertex);
  y = Gather(diffusion, FIELD_Y, vertex);
  for (PetscInt r = 0; r < RING; r++) {
    flux[r] = diffusion->edge[r] * (y.centre - y.ring[r]);
    total += flux[r];
  }
  RowAdd(row, vertex, 2 * total * slope.centre);
  for (PetscInt r = 0; r < RING; r++)
    RowAdd(row, MeshNeighbour(vertex, r),
           (2 * flux[r] + flux[(r + 1) % RING] + flux[(r + RING - 1) % RING]) * slope.ring[r]);
}

/* The uu block is diagonal: k'' times a third of the integral of grad y . grad multiplier over the triangles around
   the vertex. Both fields vanish on the triangles that are outside the mesh. */
static void CurvatureRow(PetscInt index, const void *ctx, Row *row)
{
  const Diffusion *diffusion = ctx;
  const Point vertex = GridPoint(row->grid, index);
  const Patch y = Gather(diffusion, FIELD_Y, vertex), z = Gather(diffusion, FIELD_MULTIPLIER, vertex);
  PetscScalar sum = 0;

  for (PetscInt r = 0; r < RING; r++) {
    sum += 2 * diffusion->edge[r] * (y.ring[r] - y.centre) * (z.ring[r] - z.centre);
    sum += diffusion->edge[(r + 2) % RING] * (y.ring[r + 1] - y.ring[r]) * (z.ring[r + 1] - z.ring[r]);
  }
  RowAdd(row, vertex, Value(diffusion, FIELD_K, vertex) * sum);
}

/* Fills a matrix that depends on the derivative of k of this order. */
static PetscErrorCode Fill(Diffusion *diffusion, BilevelState state, PetscInt order, Vec u, Vec y, Vec multiplier,
                           Mat matrix)
{
  static RowFn *const rows[] = {StiffnessRow, CouplingRow, CurvatureRow};

  PetscFunctionBeginUser;
  PetscCall(Open(diffusion, state, order, u, y, multiplier));
  PetscCall(RowsFillMatrix(&diffusion->grid, rows[order], diffusion, matrix));
  PetscCall(Close(diffusion));
  PetscFunctionReturn(0);
}

static PetscErrorCode StateJacobian(BilevelState state, PETSC_UNUSED Vec y, Vec u, Mat jacobian, void *ctx)
{
  return Fill(ctx, state, 0, u, NULL, NULL, jacobian);
}

static PetscErrorCode ControlJacobian(BilevelState state, Vec y, Vec u, Mat jacobian, void *ctx)
{
  return Fill(ctx, state, 1, u, y, NULL, jacobian);
}

/* A is symmetric, so the yu block is e_u with the multiplier in the place of y. */
static PetscErrorCode MixedHessian(BilevelState state, PETSC_UNUSED Vec y, Vec u, Vec multiplier, Mat hessian,
                                   void *ctx)
{
  return Fill(ctx, state, 1, u, multiplier, NULL, hessian);
}

static PetscErrorCode ControlHessian(BilevelState state, Vec y, Vec u, Vec multiplier, Mat hessian, void *ctx)
{
  return Fill(ctx, state, 2, u, y, multiplier, hessian);
}

static PetscErrorCode Destroy(void *argument)
{
  Diffusion *diffusion = KeptContext(argument);

  PetscFunctionBeginUser;
  for (PetscInt f = 0; f < FIELDS; f++) PetscCall(VecDestroy(&diffusion->ghosted[f]));
  PetscCall(VecDestroy(&diffusion->load));
  PetscCall(GridClear(&diffusion->grid));
  PetscCall(PetscFree(diffusion));
  PetscFunctionReturn(0);
}

/* Creates the context, with a load of zero. The state owns it. */
static PetscErrorCode Create(BilevelState state, const Grid *grid, const Coefficient *coefficient, Diffusion **created)
{
  Diffusion *diffusion;

  PetscFunctionBeginUser;
  PetscCall(PetscNew(&diffusion));
  PetscCall(KeepContext((PetscObject)state, "diffusion", Destroy, diffusion));
  PetscCall(GridCopy(grid, &diffusion->grid));
  diffusion->coefficient = *coefficient;
  diffusion->edge[0] = diffusion->edge[3] = grid->step[1] / grid->step[0] / 6;
  diffusion->edge[2] = diffusion->edge[5] = grid->step[0] / grid->step[1] / 6;
  PetscCall(DMCreateGlobalVector(grid->dm, &diffusion->load));
  for (PetscInt f = 0; f < FIELDS; f++) PetscCall(DMCreateLocalVector(grid->dm, &diffusion->ghosted[f]));
  *created = diffusion;
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateMatrix(Diffusion *diffusion, RowFn *function, Mat *matrix)
{
  PetscFunctionBeginUser;
  PetscCall(Open(diffusion, NULL, 0, NULL, NULL, NULL));
  PetscCall(RowsCreateMatrix(&diffusion->grid, diffusion->grid.count, function, diffusion, matrix));
  PetscCall(Close(diffusion));
  PetscFunctionReturn(0);
}

PetscErrorCode DiffusionSetEquation(BilevelState state, const Grid *grid, const Coefficient *coefficient, Vec load)
{
  Diffusion *diffusion;
  Mat e_y, e_u, yu, uu = NULL;

  PetscFunctionBeginUser;
  PetscCall(Create(state, grid, coefficient, &diffusion));
  PetscCall(VecCopy(load, diffusion->load));
  PetscCall(CreateMatrix(diffusion, StiffnessRow, &e_y));
  PetscCall(CreateMatrix(diffusion, CouplingRow, &e_u));
  PetscCall(MatDuplicate(e_u, MAT_DO_NOT_COPY_VALUES, &yu));
  PetscCall(MatSetOption(yu, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  PetscCall(BilevelStateSetResidual(state, Residual, diffusion));
  PetscCall(BilevelStateSetStateJacobian(state, e_y, StateJacobian, diffusion));
  PetscCall(BilevelStateSetControlJacobian(state, e_u, ControlJacobian, diffusion));
  PetscCall(BilevelStateDeclare(state, BILEVEL_FACT_ZERO_YY));
  PetscCall(BilevelStateSetHessian(state, BILEVEL_BLOCK_YU, yu, MixedHessian, diffusion));
  if (coefficient->kind == COEFFICIENT_IDENTITY) {
    PetscCall(BilevelStateDeclare(state, BILEVEL_FACT_ZERO_UU));
  } else {
    PetscCall(CreateMatrix(diffusion, CurvatureRow, &uu));
    PetscCall(BilevelStateSetHessian(state, BILEVEL_BLOCK_UU, uu, ControlHessian, diffusion));
  }
  PetscCall(MatDestroy(&e_y));
  PetscCall(MatDestroy(&e_u));
  PetscCall(MatDestroy(&yu));
  PetscCall(MatDestroy(&uu));
  PetscFunctionReturn(0);
}

PetscErrorCode DiffusionComputeLoad(const Grid *grid, const Coefficient *coefficient, Vec y, Vec u, Vec load)
{
  Diffusion *diffusion;
  BilevelState state;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreate(grid->comm, &state));
  PetscCall(Create(state, grid, coefficient, &diffusion));
  PetscCall(Residual(state, y, u, load, diffusion));
  PetscCall(BilevelStateDestroy(&state));
  PetscFunctionReturn(0);
}
