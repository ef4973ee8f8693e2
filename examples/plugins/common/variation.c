/* Smoothed total variation: the sum over corners of weight (rho - epsilon), with rho = sqrt(|g|^2 + epsilon^2).

   A corner is a point and one neighbour along each axis, and g holds the one-sided differences between them. On
   interior points, every point has one corner, which looks forward and lacks the differences that leave the grid. On
   vertices, the corners are the right angles of the triangles, so the sum is the exact integral for P1 elements. */
#include "penalties.h"
#include "rows.h"

typedef struct {
  Grid grid;
  PetscReal smoothing;
  Vec ghosted;
  const PetscScalar *u; /* its values, during a callback */
} Variation;

typedef struct {
  Point apex;
  const PetscInt *direction;
  PetscReal scale[3]; /* 1 / h, or 0 where the difference is lacking */
  PetscReal g[3], square, rho, weight;
} Corner;

/* The directions in which the corners at a point look. */
static const PetscInt forward[][3] = {{1, 1, 1}}, right_angles[][3] = {{-1, 1, 0}, {1, -1, 0}};

static PetscInt CornersPerPoint(const Grid *grid)
{
  return grid->kind == GRID_INTERIOR ? 1 : 2;
}

static const PetscInt *Direction(const Grid *grid, PetscInt which)
{
  return grid->kind == GRID_INTERIOR ? forward[0] : right_angles[which];
}

/* Evaluates a corner, and says whether it exists. */
static PetscBool GetCorner(const Variation *variation, Point apex, const PetscInt direction[3], Corner *corner)
{
  const Grid *grid = &variation->grid;
  const PetscScalar *u = variation->u;

  if (!GridContains(grid, apex)) return PETSC_FALSE;
  *corner = (Corner){.apex = apex, .direction = direction, .weight = grid->volume / (PetscReal)CornersPerPoint(grid)};
  for (PetscInt a = 0; a < 3 && a < grid->dim; a++) {
    const Point end = PointMove(apex, a, direction[a]);

    if (GridContains(grid, end)) {
      corner->scale[a] = 1 / grid->step[a];
      corner->g[a] = corner->scale[a] * (u[BlockIndex(&grid->ghosted, end)] - u[BlockIndex(&grid->ghosted, apex)]);
      corner->square += corner->g[a] * corner->g[a];
    } else if (grid->kind == GRID_VERTICES) return PETSC_FALSE;
  }
  corner->rho = PetscSqrtReal(corner->square + variation->smoothing * variation->smoothing);
  return PETSC_TRUE;
}

/* Lists the corners that hold a point, with the derivative of their g in the point's value. Returns their number. */
static PetscInt GetCornersAround(const Variation *variation, Point point, Corner corners[6], PetscReal dg[6][3])
{
  const Grid *grid = &variation->grid;
  PetscInt count = 0;

  for (PetscInt which = 0; which < CornersPerPoint(grid); which++) {
    const PetscInt *direction = Direction(grid, which);

    /* The point is the apex (-1), or the end along an axis. */
    for (PetscInt axis = -1; axis < grid->dim; axis++) {
      const Point apex = axis < 0 ? point : PointMove(point, axis, -direction[axis]);

      if (!GetCorner(variation, apex, direction, &corners[count])) continue;
      for (PetscInt a = 0; a < 3; a++) dg[count][a] = (axis < 0 ? -1 : a == axis) * corners[count].scale[a];
      count++;
    }
  }
  return count;
}

/* g . dg / rho, the derivative of rho. */
static PetscReal Slope(const Corner *corner, const PetscReal dg[3])
{
  return (corner->g[0] * dg[0] + corner->g[1] * dg[1] + corner->g[2] * dg[2]) / corner->rho;
}

/* The Hessian of rho in g is (I - g g^T / rho^2) / rho. */
static void HessianRow(PetscInt index, const void *ctx, Row *row)
{
  Corner corners[6];
  PetscReal dg[6][3];
  const PetscInt count = GetCornersAround(ctx, GridPoint(row->grid, index), corners, dg);

  for (PetscInt c = 0; c < count; c++) {
    const Corner *corner = &corners[c];
    const PetscReal slope = Slope(corner, dg[c]);

    for (PetscInt a = 0; a < row->grid->dim; a++) {
      const PetscReal entry =
          corner->weight * corner->scale[a] * (dg[c][a] - slope * corner->g[a] / corner->rho) / corner->rho;

      RowAdd(row, PointMove(corner->apex, a, corner->direction[a]), entry);
      RowAdd(row, corner->apex, -entry);
    }
  }
}

/* rho - epsilon is computed as |g|^2 / (rho + epsilon), which does not cancel. */
static PetscReal LocalValue(const Variation *variation)
{
  const Grid *grid = &variation->grid;
  PetscReal sum = 0;
  Corner corner;

  for (PetscInt i = 0; i < grid->count; i++)
    for (PetscInt which = 0; which < CornersPerPoint(grid); which++)
      if (GetCorner(variation, GridPoint(grid, i), Direction(grid, which), &corner))
        sum += corner.weight * corner.square / (corner.rho + variation->smoothing);
  return sum;
}

static PetscErrorCode Gradient(const Variation *variation, Vec gradient)
{
  PetscScalar *values;

  PetscFunctionBeginUser;
  PetscCall(VecGetArrayWrite(gradient, &values));
  for (PetscInt i = 0; i < variation->grid.count; i++) {
    Corner corners[6];
    PetscReal dg[6][3];
    const PetscInt count = GetCornersAround(variation, GridPoint(&variation->grid, i), corners, dg);

    values[i] = 0;
    for (PetscInt c = 0; c < count; c++) values[i] += corners[c].weight * Slope(&corners[c], dg[c]);
  }
  PetscCall(VecRestoreArrayWrite(gradient, &values));
  PetscFunctionReturn(0);
}

static PetscErrorCode Evaluate(Vec u, PETSC_UNUSED PetscInt n, PETSC_UNUSED const Vec data[], PetscReal *value,
                               Vec gradient, void *ctx)
{
  Variation *variation = ctx;

  PetscFunctionBeginUser;
  PetscCall(DMGlobalToLocal(variation->grid.dm, u, INSERT_VALUES, variation->ghosted));
  PetscCall(VecGetArrayRead(variation->ghosted, &variation->u));
  *value = LocalValue(variation);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, value, 1, MPIU_REAL, MPI_SUM, variation->grid.comm));
  if (gradient) PetscCall(Gradient(variation, gradient));
  PetscCall(VecRestoreArrayRead(variation->ghosted, &variation->u));
  PetscFunctionReturn(0);
}

static PetscErrorCode FillHessian(Vec u, PETSC_UNUSED PetscInt n, PETSC_UNUSED const Vec data[], Mat hessian, void *ctx)
{
  Variation *variation = ctx;

  PetscFunctionBeginUser;
  PetscCall(DMGlobalToLocal(variation->grid.dm, u, INSERT_VALUES, variation->ghosted));
  PetscCall(VecGetArrayRead(variation->ghosted, &variation->u));
  PetscCall(RowsFillMatrix(&variation->grid, HessianRow, variation, hessian));
  PetscCall(VecRestoreArrayRead(variation->ghosted, &variation->u));
  PetscFunctionReturn(0);
}

static PetscErrorCode Destroy(void *argument)
{
  Variation *variation = KeptContext(argument);

  PetscFunctionBeginUser;
  PetscCall(VecDestroy(&variation->ghosted));
  PetscCall(GridClear(&variation->grid));
  PetscCall(PetscFree(variation));
  PetscFunctionReturn(0);
}

PetscErrorCode VariationAdd(const Grid *grid, PetscReal smoothing, BilevelPenalties penalties)
{
  Variation *variation;
  Mat hessian;

  PetscFunctionBeginUser;
  PetscCall(PetscNew(&variation));
  PetscCall(KeepContext((PetscObject)penalties, "variation", Destroy, variation));
  PetscCall(GridCopy(grid, &variation->grid));
  variation->smoothing = smoothing;
  PetscCall(DMCreateLocalVector(grid->dm, &variation->ghosted));
  PetscCall(VecGetArrayRead(variation->ghosted, &variation->u));
  PetscCall(RowsCreateMatrix(grid, grid->count, HessianRow, variation, &hessian));
  PetscCall(VecRestoreArrayRead(variation->ghosted, &variation->u));
  PetscCall(BilevelPenaltiesAddFunction(penalties, "tv", Evaluate, hessian, FillHessian, variation));
  PetscCall(MatDestroy(&hessian));
  PetscFunctionReturn(0);
}
