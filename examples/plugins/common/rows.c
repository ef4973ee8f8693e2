#include "rows.h"

static PetscErrorCode Preallocate(const Grid *grid, PetscInt rows, RowFn *function, const void *ctx, Mat matrix)
{
  Row row = {.grid = grid};
  PetscInt *owned, *others;

  PetscFunctionBeginUser;
  PetscCall(PetscCalloc2(rows, &owned, rows, &others));
  for (PetscInt i = 0; i < rows; i++) {
    row.count = 0;
    function(i, ctx, &row);
    for (PetscInt j = 0; j < row.count; j++)
      owned[i] += row.columns[j] >= grid->offset && row.columns[j] < grid->offset + grid->count;
    others[i] = row.count - owned[i];
  }
  PetscCall(MatSeqAIJSetPreallocation(matrix, 0, owned));
  PetscCall(MatMPIAIJSetPreallocation(matrix, 0, owned, 0, others));
  PetscCall(PetscFree2(owned, others));
  PetscFunctionReturn(0);
}

PetscErrorCode RowsCreateMatrix(const Grid *grid, PetscInt rows, RowFn *function, const void *ctx, Mat *matrix)
{
  PetscFunctionBeginUser;
  PetscCall(MatCreate(grid->comm, matrix));
  PetscCall(MatSetSizes(*matrix, rows, grid->count, PETSC_DETERMINE, PETSC_DETERMINE));
  PetscCall(MatSetType(*matrix, MATAIJ));
  PetscCall(Preallocate(grid, rows, function, ctx, *matrix));
  PetscCall(MatSetOption(*matrix, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  PetscCall(RowsFillMatrix(grid, function, ctx, *matrix));
  PetscFunctionReturn(0);
}

PetscErrorCode RowsFillMatrix(const Grid *grid, RowFn *function, const void *ctx, Mat matrix)
{
  Row row = {.grid = grid};
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(matrix, &first, &end));
  for (PetscInt i = first; i < end; i++) {
    row.count = 0;
    function(i - first, ctx, &row);
    PetscCall(MatSetValues(matrix, 1, &i, row.count, row.columns, row.values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}
