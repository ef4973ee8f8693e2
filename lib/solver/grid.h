/* The layout of a DMDA and of its coarse grids. A DMDA itself coarsens only some sizes, and needs points on every rank.
 */
#ifndef BILEVEL_SOLVER_GRID_H
#define BILEVEL_SOLVER_GRID_H

#include <petscdm.h>
#include "sys/internal.h"

#define BLV_AXES 3

/* One axis of a grid. The ranks in slice r own the points cut[r], ..., cut[r + 1] - 1, which may be none. */
typedef struct {
  PetscInt slices, slice, *cut;
} BlvAxis;

/* Numbered as a DMDA: rank by rank, then by z, y, x and component. */
typedef struct {
  BlvAxis axis[BLV_AXES];
  PetscInt components;
} BlvGrid;

/* An axis is left as it is, or halved with splines of this degree. */
typedef enum { BLV_KEEP, BLV_LINEAR, BLV_QUADRATIC } BlvCoarsening;

PetscInt BlvAxisPoints(const BlvAxis *axis);
PetscInt BlvAxisCoarsePoints(BlvCoarsening how, const BlvAxis *axis);

PetscErrorCode BlvGridFromDM(DM dm, BlvGrid *grid);
PetscErrorCode BlvGridCoarsen(const BlvGrid *fine, const BlvCoarsening how[BLV_AXES], BlvGrid *coarse);
PetscErrorCode BlvGridFree(BlvGrid *grid);

/* Collective. */
PetscErrorCode BlvGridCreateInterpolation(MPI_Comm comm, const BlvGrid *fine, const BlvGrid *coarse,
                                          const BlvCoarsening how[BLV_AXES], Mat *interpolation);

/* v^T A v for the wave v = sqrt(2) cos(2 pi i / period + pi / 4) along an axis. The period is 1, 2 or 4. Collective. */
PetscErrorCode BlvGridWaveEnergy(const BlvGrid *grid, Mat A, int axis, PetscInt period, PetscReal *energy);

#endif
