#include "mesh.h"

#define COARSEST_CELLS 32 /* a side; a coarser mesh says too little about the fine one's solution */

/* A triangle's mass matrix is area / 12 times [2 1 1; 1 2 1; 1 1 2]. */
static void MassRow(PetscInt index, PETSC_UNUSED const void *ctx, Row *row)
{
  const Point vertex = GridPoint(row->grid, index);
  const PetscReal entry = row->grid->volume / 24;

  for (PetscInt r = 0; r < RING; r++) {
    if (!MeshHasTriangle(row->grid, vertex, r)) continue;
    RowAdd(row, vertex, 2 * entry);
    RowAdd(row, MeshNeighbour(vertex, r), entry);
    RowAdd(row, MeshNeighbour(vertex, r + 1), entry);
  }
}

static void InteriorMassRow(PetscInt index, PETSC_UNUSED const void *ctx, Row *row)
{
  const Grid *grid = row->grid;
  const Point vertex = GridPoint(grid, index);

  RowAdd(row, vertex, MeshIsInterior(grid, vertex) ? grid->volume / 2 : 1);
  for (PetscInt r = 0; r < RING && MeshIsInterior(grid, vertex); r++)
    if (MeshIsInterior(grid, MeshNeighbour(vertex, r))) RowAdd(row, MeshNeighbour(vertex, r), grid->volume / 12);
}

PetscErrorCode MeshCreateMass(const Grid *grid, Mat *mass)
{
  PetscFunctionBeginUser;
  PetscCall(RowsCreateMatrix(grid, grid->count, MassRow, NULL, mass));
  PetscCall(MatSetOption(*mass, MAT_SYMMETRIC, PETSC_TRUE));
  PetscFunctionReturn(0);
}

PetscErrorCode MeshCreateInteriorMass(const Grid *grid, Mat *mass)
{
  PetscFunctionBeginUser;
  PetscCall(RowsCreateMatrix(grid, grid->count, InteriorMassRow, NULL, mass));
  PetscFunctionReturn(0);
}

PetscErrorCode MeshCoarsen(const Grid *fine, Grid *coarse)
{
  PetscMPIInt ranks;

  PetscFunctionBeginUser;
  *coarse = *fine;
  coarse->dm = NULL;
  for (PetscInt a = 0; a < 2; a++) {
    const PetscInt cells = GridCells(fine, a);

    if (cells % 2 || cells / 2 < COARSEST_CELLS) PetscFunctionReturn(0);
    coarse->points[a] = cells / 2 + 1;
  }
  PetscCallMPI(MPI_Comm_size(fine->comm, &ranks));
  if (GridFitsRanks(coarse, ranks)) PetscCall(GridSetUp(fine->comm, coarse));
  PetscFunctionReturn(0);
}

/* A fine vertex is a coarse one, or the midpoint of a coarse edge. */
static void InterpolationRow(PetscInt index, const void *ctx, Row *row)
{
  const Point fine = GridPoint(ctx, index);

  RowAdd(row, (Point){{fine.at[0] / 2, fine.at[1] / 2, 0}}, 0.5);
  RowAdd(row, (Point){{(fine.at[0] + 1) / 2, (fine.at[1] + 1) / 2, 0}}, 0.5);
}

PetscErrorCode MeshCreateInterpolation(const Grid *coarse, const Grid *fine, Mat *interpolation)
{
  PetscFunctionBeginUser;
  PetscCall(RowsCreateMatrix(coarse, fine->count, InterpolationRow, fine, interpolation));
  PetscFunctionReturn(0);
}
