/* Small helpers for vectors and matrices. */
#include "sys/internal.h"

PetscErrorCode BlvVecClone(Vec vector, Vec *copy)
{
  PetscCall(VecDuplicate(vector, copy));
  return VecCopy(vector, *copy);
}

PetscErrorCode BlvVecIsFinite(Vec vector, PetscBool *finite)
{
  PetscReal norm;

  PetscCall(VecNorm(vector, NORM_1, &norm));
  *finite = isfinite(norm) ? PETSC_TRUE : PETSC_FALSE;
  return PETSC_SUCCESS;
}

/* VecSet() refuses a NaN in some versions. */
PetscErrorCode BlvVecSetNaN(Vec vector)
{
  PetscScalar *values;
  PetscInt n;

  PetscCall(VecGetLocalSize(vector, &n));
  PetscCall(VecGetArrayWrite(vector, &values));
  for (PetscInt i = 0; i < n; i++) values[i] = NAN;
  return VecRestoreArrayWrite(vector, &values);
}

PetscErrorCode BlvMatHasEntries(Mat matrix, PetscBool *has)
{
  return MatHasOperation(matrix, MATOP_GET_ROW, has);
}

static PetscErrorCode Apply(PetscErrorCode (*mult)(Mat, Vec, Vec), Mat A, Vec x, Vec y)
{
  PetscBool entries;

  if (!A) return VecCopy(x, y);
  PetscCall(BlvMatHasEntries(A, &entries));
  return entries ? mult(A, x, y) : BlvAgreeCallback(BlvComm(A), "a shell matrix's product", mult(A, x, y));
}

PetscErrorCode BlvMult(Mat A, Vec x, Vec y)
{
  return Apply(MatMult, A, x, y);
}

PetscErrorCode BlvMultTranspose(Mat A, Vec x, Vec y)
{
  return Apply(MatMultTranspose, A, x, y);
}

PetscErrorCode BlvMatIsFinite(Mat matrix, PetscBool *finite)
{
  PetscBool entries;
  Vec ones, sums;

  *finite = PETSC_TRUE;
  PetscCall(BlvMatHasEntries(matrix, &entries));
  if (!entries) return PETSC_SUCCESS;
  PetscCall(MatCreateVecs(matrix, &ones, &sums));
  PetscCall(VecSet(ones, 1));
  PetscCall(MatMult(matrix, ones, sums));
  PetscCall(BlvVecIsFinite(sums, finite));
  PetscCall(VecDestroy(&ones));
  return VecDestroy(&sums);
}

PetscErrorCode BlvMatToAIJ(Mat matrix, Mat *aij)
{
  PetscBool already;

  *aij = NULL;
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)matrix, &already, MATSEQAIJ, MATMPIAIJ, ""));
  return already ? BlvKeep(aij, matrix) : MatConvert(matrix, MATAIJ, MAT_INITIAL_MATRIX, aij);
}

PetscErrorCode BlvMatCreateIdentity(Vec layout, Mat *identity)
{
  PetscInt start, end;

  PetscCall(VecGetOwnershipRange(layout, &start, &end));
  PetscCall(MatCreateAIJ(BlvComm(layout), end - start, end - start, PETSC_DETERMINE, PETSC_DETERMINE, end > start, NULL,
                         0, NULL, identity));
  for (PetscInt i = start; i < end; i++) PetscCall(MatSetValue(*identity, i, i, 1, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(*identity, MAT_FINAL_ASSEMBLY));
  return MatAssemblyEnd(*identity, MAT_FINAL_ASSEMBLY);
}

PetscErrorCode BlvMatCreateShell(Vec layout, PetscErrorCode (*mult)(Mat, Vec, Vec), void *ctx, Mat *shell)
{
  PetscInt n, size;
  VecType type;

  PetscCall(VecGetLocalSize(layout, &n));
  PetscCall(VecGetSize(layout, &size));
  PetscCall(VecGetType(layout, &type));
  PetscCall(MatCreateShell(BlvComm(layout), n, n, size, size, ctx, shell));
  PetscCall(MatShellSetVecType(*shell, type));
  PetscCall(MatShellSetOperation(*shell, MATOP_MULT, (BlvMatOperationFn *)mult));
  return MatSetOption(*shell, MAT_SYMMETRIC, PETSC_TRUE);
}
