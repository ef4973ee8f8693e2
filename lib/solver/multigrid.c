#include "solver/multigrid.h"
#include <petscdmda.h>
#include "solver/solver.h"

#define AXES 3
#define LEVELS 64
#define COARSEST 600 /* unknowns */
#define STRONG 0.35  /* an axis is coarsened if its coupling is this share of the strongest */

/* One axis of a grid. The ranks in slice r own the points cut[r], ..., cut[r + 1] - 1, which may be none. */
typedef struct {
  PetscInt slices, slice, *cut;
} Axis;

/* Numbered as a DMDA: rank by rank, then by z, y, x and component. */
typedef struct {
  Axis axis[AXES];
  PetscInt components;
} Grid;

/* The weights with which a fine point takes the coarse points `first` and `first + 1`. */
typedef struct {
  PetscInt first, count;
  PetscReal weight[2];
} Stencil;

typedef enum { KEEP, LINEAR, QUADRATIC } Coarsening;

static PetscInt Points(const Axis *axis)
{
  return axis->cut[axis->slices];
}

static PetscInt Width(const Axis *axis, PetscInt slice)
{
  return axis->cut[slice + 1] - axis->cut[slice];
}

static PetscInt LocalSize(const Grid *grid)
{
  PetscInt size = grid->components;

  for (int d = 0; d < AXES; d++) size *= Width(&grid->axis[d], grid->axis[d].slice);
  return size;
}

/* Finds the point of a local unknown, and returns its component. */
static PetscInt Locate(const Grid *grid, PetscInt unknown, PetscInt point[AXES])
{
  PetscInt rest = unknown / grid->components;

  for (int d = 0; d < AXES; d++) {
    const Axis *axis = &grid->axis[d];

    point[d] = axis->cut[axis->slice] + rest % Width(axis, axis->slice);
    rest /= Width(axis, axis->slice);
  }
  return unknown % grid->components;
}

/* The global number of a point on or near this rank. */
static PetscInt Number(const Grid *grid, const PetscInt point[AXES])
{
  PetscInt earlier = 0, local = 0, owned = 1, all = 1;

  for (int d = 0; d < AXES; d++) {
    const Axis *axis = &grid->axis[d];
    PetscInt slice = axis->slice;

    while (point[d] < axis->cut[slice]) slice--;
    while (point[d] >= axis->cut[slice + 1]) slice++;
    earlier = earlier * Width(axis, slice) + axis->cut[slice] * all;
    local += (point[d] - axis->cut[slice]) * owned;
    owned *= Width(axis, slice);
    all *= Points(axis);
  }
  return earlier + local;
}

static PetscErrorCode GridAllocate(Grid *grid)
{
  Axis *a = grid->axis;

  return PetscCalloc3(a[0].slices + 1, &a[0].cut, a[1].slices + 1, &a[1].cut, a[2].slices + 1, &a[2].cut);
}

static PetscErrorCode GridFree(Grid *grid)
{
  return PetscFree3(grid->axis[0].cut, grid->axis[1].cut, grid->axis[2].cut);
}

static PetscErrorCode GridFromDM(DM dm, Grid *grid)
{
  const PetscInt *widths[AXES];
  Axis *a = grid->axis;
  PetscMPIInt rank;
  PetscInt dim;

  PetscCallMPI(MPI_Comm_rank(BlvComm(dm), &rank));
  PetscCall(DMDAGetInfo(dm, &dim, NULL, NULL, NULL, &a[0].slices, &a[1].slices, &a[2].slices, &grid->components, NULL,
                        NULL, NULL, NULL, NULL));
  PetscCall(DMDAGetOwnershipRanges(dm, &widths[0], &widths[1], &widths[2]));
  for (PetscInt d = dim; d < AXES; d++) a[d].slices = 1;
  PetscCall(GridAllocate(grid));
  for (PetscInt d = 0, rest = rank; d < AXES; rest /= a[d++].slices) {
    a[d].slice = rest % a[d].slices;
    for (PetscInt r = 0; r < a[d].slices; r++) a[d].cut[r + 1] = a[d].cut[r] + (d < dim ? widths[d][r] : 1);
  }
  return PETSC_SUCCESS;
}

/* Subdivision of linear B-splines, or of quadratic ones, which fourth-order operators need. Either reproduces linear
   functions up to the boundary, for which the last coarse point may lie outside the grid. */
static Stencil Subdivide(Coarsening how, PetscInt i)
{
  if (how == KEEP) return (Stencil){i, 1, {1, 0}};
  if (how == LINEAR) return i % 2 ? (Stencil){i / 2, 2, {0.5, 0.5}} : (Stencil){i / 2, 1, {1, 0}};
  return i % 2 ? (Stencil){i / 2, 2, {0.25, 0.75}} : (Stencil){i / 2, 2, {0.75, 0.25}};
}

static PetscInt CoarsePoints(Coarsening how, const Axis *axis)
{
  const Stencil last = Subdivide(how, Points(axis) - 1);

  return last.first + last.count;
}

static PetscErrorCode GridCoarsen(const Grid *fine, const Coarsening how[AXES], Grid *coarse)
{
  *coarse = *fine;
  PetscCall(GridAllocate(coarse));
  for (int d = 0; d < AXES; d++) {
    const Axis *axis = &fine->axis[d];

    for (PetscInt r = 0; r < axis->slices; r++)
      coarse->axis[d].cut[r] = how[d] == KEEP ? axis->cut[r] : (axis->cut[r] + 1) / 2;
    coarse->axis[d].cut[axis->slices] = CoarsePoints(how[d], axis);
  }
  return PETSC_SUCCESS;
}

/* Writes the row of the interpolation for a local unknown, and returns its length. */
static PetscInt InterpolationRow(const Grid *fine, const Grid *coarse, const Coarsening how[AXES], PetscInt unknown,
                                 PetscInt columns[], PetscScalar weights[])
{
  PetscInt point[AXES], n = 0;
  const PetscInt component = Locate(fine, unknown, point);
  const Stencil x = Subdivide(how[0], point[0]), y = Subdivide(how[1], point[1]), z = Subdivide(how[2], point[2]);

  for (PetscInt k = 0; k < z.count; k++)
    for (PetscInt j = 0; j < y.count; j++)
      for (PetscInt i = 0; i < x.count; i++, n++) {
        columns[n] = Number(coarse, (PetscInt[]){x.first + i, y.first + j, z.first + k}) * fine->components + component;
        weights[n] = x.weight[i] * y.weight[j] * z.weight[k];
      }
  return n;
}

static PetscErrorCode CreateInterpolation(MPI_Comm comm, const Grid *fine, const Grid *coarse,
                                          const Coarsening how[AXES], Mat *interpolation)
{
  const PetscInt rows = LocalSize(fine);
  PetscInt *start, *columns;
  PetscScalar *weights;

  PetscCall(PetscMalloc3(rows + 1, &start, (size_t)8 * rows, &columns, (size_t)8 * rows, &weights));
  start[0] = 0;
  for (PetscInt i = 0; i < rows; i++)
    start[i + 1] = start[i] + InterpolationRow(fine, coarse, how, i, columns + start[i], weights + start[i]);
  PetscCall(MatCreate(comm, interpolation));
  PetscCall(MatSetSizes(*interpolation, rows, LocalSize(coarse), PETSC_DETERMINE, PETSC_DETERMINE));
  PetscCall(MatSetType(*interpolation, MATAIJ));
  PetscCall(MatSeqAIJSetPreallocationCSR(*interpolation, start, columns, weights));
  PetscCall(MatMPIAIJSetPreallocationCSR(*interpolation, start, columns, weights));
  return PetscFree3(start, columns, weights);
}

/* v^T A v for the wave v = sqrt(2) cos(2 pi i / period + pi / 4) along an axis, with a period of 1, 2 or 4. */
static PetscErrorCode WaveEnergy(const Grid *grid, Mat A, int axis, PetscInt period, PetscReal *energy)
{
  const PetscInt n = LocalSize(grid), width = Width(&grid->axis[axis], grid->axis[axis].slice);
  PetscInt run = grid->components;
  PetscScalar *values;
  Vec wave, image;

  for (int d = 0; d < axis; d++) run *= Width(&grid->axis[d], grid->axis[d].slice);
  PetscCall(MatCreateVecs(A, &wave, &image));
  PetscCall(VecGetArrayWrite(wave, &values));
  for (PetscInt first = 0; first < n; first += run) {
    const PetscInt quarter = (grid->axis[axis].cut[grid->axis[axis].slice] + first / run % width) % period * 4 / period;

    for (PetscInt i = first; i < first + run; i++) values[i] = quarter == 1 || quarter == 2 ? -1 : 1;
  }
  PetscCall(VecRestoreArrayWrite(wave, &values));
  PetscCall(MatMult(A, wave, image));
  PetscCall(VecDot(wave, image, energy));
  PetscCall(VecDestroy(&wave));
  return VecDestroy(&image);
}

/* An axis's coupling is the energy of its shortest wave, less that of a constant. Doubling the wave's length halves
   that for an operator of second order, and quarters it for one of fourth; the finest level, with *kind = KEEP, decides
   which this is. Nothing is coarsened once the strongest axis cannot be. */
static PetscErrorCode ChooseCoarsening(const Grid *grid, Mat A, Coarsening *kind, Coarsening how[AXES], PetscBool *any)
{
  PetscReal constant, coupling[AXES], longer;
  int strongest = 0;

  PetscCall(WaveEnergy(grid, A, 0, 1, &constant));
  for (int d = 0; d < AXES; d++) {
    coupling[d] = constant;
    if (Points(&grid->axis[d]) > 1) PetscCall(WaveEnergy(grid, A, d, 2, &coupling[d]));
    coupling[d] -= constant;
    if (coupling[d] > coupling[strongest]) strongest = d;
  }
  if (*kind == KEEP) {
    PetscCall(WaveEnergy(grid, A, strongest, 4, &longer));
    *kind = coupling[strongest] > 0 && longer - constant < 0.35 * coupling[strongest] ? QUADRATIC : LINEAR;
  }
  *any = PETSC_FALSE;
  for (int d = 0; d < AXES; d++) {
    const PetscBool strong = (PetscBool)(coupling[strongest] <= 0 || coupling[d] >= STRONG * coupling[strongest]);

    how[d] = strong && CoarsePoints(*kind, &grid->axis[d]) < Points(&grid->axis[d]) ? *kind : KEEP;
    if (how[d] != KEEP) *any = PETSC_TRUE;
  }
  return PETSC_SUCCESS;
}

/* Finest first. interpolation[l] goes from level l + 1 to level l. */
typedef struct {
  PetscInt levels;
  Mat matrix[LEVELS], interpolation[LEVELS];
} Hierarchy;

static PetscErrorCode AddLevel(Grid *grid, const Coarsening how[AXES], Hierarchy *hierarchy)
{
  const PetscInt l = hierarchy->levels++ - 1;
  Grid coarse;

  PetscCall(GridCoarsen(grid, how, &coarse));
  PetscCall(CreateInterpolation(BlvComm(hierarchy->matrix[l]), grid, &coarse, how, &hierarchy->interpolation[l]));
  PetscCall(
      MatPtAP(hierarchy->matrix[l], hierarchy->interpolation[l], MAT_INITIAL_MATRIX, 1, &hierarchy->matrix[l + 1]));
  PetscCall(MatProductClear(hierarchy->matrix[l + 1]));
  PetscCall(GridFree(grid));
  *grid = coarse;
  return PETSC_SUCCESS;
}

static PetscErrorCode HierarchyCreate(DM dm, Mat P, Hierarchy *hierarchy)
{
  Coarsening kind = KEEP, how[AXES];
  PetscBool any = PETSC_TRUE;
  Grid grid;

  *hierarchy = (Hierarchy){.levels = 1};
  PetscCall(BlvKeep(&hierarchy->matrix[0], P));
  PetscCall(GridFromDM(dm, &grid));
  while (any && hierarchy->levels < LEVELS) {
    const Mat A = hierarchy->matrix[hierarchy->levels - 1];
    PetscInt size;

    PetscCall(MatGetSize(A, &size, NULL));
    if (size <= COARSEST) break;
    PetscCall(ChooseCoarsening(&grid, A, &kind, how, &any));
    if (any) PetscCall(AddLevel(&grid, how, hierarchy));
  }
  return GridFree(&grid);
}

static PetscErrorCode CoarseApply(PC pc, Vec b, Vec x)
{
  const char *failure;
  BlvSolver solver;

  PetscCall(PCShellGetContext(pc, &solver));
  PetscCall(BlvSolverSolve(solver, PETSC_FALSE, 1, &b, &x, &failure));
  return failure ? BlvVecSetNaN(x) : PETSC_SUCCESS;
}

static PetscErrorCode CoarseDestroy(PC pc)
{
  BlvSolver solver;

  PetscCall(PCShellGetContext(pc, &solver));
  return BlvSolverDestroy(&solver);
}

/* The coarsest grid may still be large along the weak axes, so it gets a solver that chooses its own method. */
static PetscErrorCode SetCoarseSolver(KSP ksp, PC pc, Mat A, const char **failure)
{
  BlvSolver solver;

  PetscCall(BlvSolverCreate(BlvComm(A), &solver));
  PetscCall(KSPSetType(ksp, KSPPREONLY));
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetName(pc, "automatic coarse solver"));
  PetscCall(PCShellSetContext(pc, solver));
  PetscCall(PCShellSetApply(pc, CoarseApply));
  PetscCall(PCShellSetDestroy(pc, CoarseDestroy));
  return BlvSolverSetUp(solver, BLV_SOLVER_PRECONDITIONER, A, A, NULL, failure);
}

static PetscErrorCode SetSmoother(KSP ksp, PC pc)
{
  PetscCall(KSPSetType(ksp, KSPRICHARDSON));
  PetscCall(KSPSetTolerances(ksp, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT, 1));
  return PCSetType(pc, PCSOR);
}

PetscErrorCode BlvPCSetMultigrid(PC pc, DM dm, Mat P, const char **failure)
{
  Hierarchy hierarchy;

  PetscCall(HierarchyCreate(dm, P, &hierarchy));
  PetscCall(PCSetType(pc, PCMG));
  PetscCall(PCMGSetLevels(pc, hierarchy.levels, NULL));
  PetscCall(PCMGSetGalerkin(pc, PC_MG_GALERKIN_EXTERNAL));
  PetscCall(PCSetUseAmat(pc, PETSC_FALSE));
  for (PetscInt l = 0, level = hierarchy.levels - 1; level >= 0; l++, level--) {
    KSP ksp;
    PC inner;

    PetscCall(PCMGGetSmoother(pc, level, &ksp));
    PetscCall(KSPGetPC(ksp, &inner));
    PetscCall(PetscObjectSetOptions((PetscObject)ksp, ((PetscObject)pc)->options));
    PetscCall(PetscObjectSetOptions((PetscObject)inner, ((PetscObject)pc)->options));
    PetscCall(KSPSetOperators(ksp, hierarchy.matrix[l], hierarchy.matrix[l]));
    PetscCall(level ? SetSmoother(ksp, inner) : SetCoarseSolver(ksp, inner, hierarchy.matrix[l], failure));
    if (level) PetscCall(PCMGSetInterpolation(pc, level, hierarchy.interpolation[l]));
    PetscCall(MatDestroy(&hierarchy.matrix[l]));
    PetscCall(MatDestroy(&hierarchy.interpolation[l]));
  }
  return PETSC_SUCCESS;
}

PetscErrorCode BlvMultigridFits(DM dm, Vec layout, PetscBool *fits)
{
  DMDALocalInfo info;
  PetscBool differs;
  PetscInt n;

  *fits = PETSC_FALSE;
  if (dm) PetscCall(PetscObjectTypeCompare((PetscObject)dm, DMDA, fits));
  if (!*fits) return PETSC_SUCCESS;
  PetscCall(DMDAGetLocalInfo(dm, &info));
  PetscCall(VecGetLocalSize(layout, &n));
  PetscCall(BlvAny(BlvComm(layout), (PetscBool)(n != info.xm * info.ym * info.zm * info.dof), &differs));
  *fits = (PetscBool)!differs;
  return PETSC_SUCCESS;
}

/* The error is measured by the preconditioned residual, in which smooth components count as much as rough ones. */
PetscErrorCode BlvMultigridAssess(PC pc, Vec noise, const char **failure)
{
  KSPConvergedReason reason;
  Vec b, x;
  KSP cg;
  Mat P;

  PetscCall(PCGetOperators(pc, NULL, &P));
  PetscCall(MatCreateVecs(P, &x, &b));
  PetscCall(MatMult(P, noise, b));
  PetscCall(KSPCreate(BlvComm(pc), &cg));
  PetscCall(KSPSetPC(cg, pc));
  PetscCall(KSPSetType(cg, KSPCG));
  PetscCall(KSPSetTolerances(cg, 1e-6, 0, PETSC_DEFAULT, 25));
  PetscCall(KSPSolve(cg, b, x));
  PetscCall(KSPGetConvergedReason(cg, &reason));
  if (reason <= 0) *failure = "does not suit geometric multigrid";
  PetscCall(KSPDestroy(&cg));
  PetscCall(VecDestroy(&b));
  return VecDestroy(&x);
}
