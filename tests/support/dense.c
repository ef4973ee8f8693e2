#include "dense.h"
#include <petscblaslapack.h>

static double **stack;
static size_t height, capacity;

static void *Required(void *memory)
{
  if (!memory) abort();
  return memory;
}

static int Size(Dense A)
{
  return A.rows * A.columns;
}

size_t DenseMark(void)
{
  return height;
}

void DenseRelease(size_t mark)
{
  while (height > mark) free(stack[--height]);
}

double RandomUniform(uint64_t *seed)
{
  uint64_t z = *seed += 0x9e3779b97f4a7c15U;

  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9U;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebU;
  return ldexp((double)((z ^ (z >> 31)) >> 12) + 0.5, -52);
}

double RandomNormal(uint64_t *seed)
{
  const double radius = sqrt(-2 * log(RandomUniform(seed)));

  return radius * cos(2 * PETSC_PI * RandomUniform(seed));
}

Dense DenseZero(int rows, int columns)
{
  const Dense A = {rows, columns, Required(calloc((size_t)rows * (size_t)columns + 1, sizeof(double)))};

  if (height == capacity) {
    capacity = 2 * capacity + 64;
    stack = Required(realloc(stack, capacity * sizeof *stack));
  }
  stack[height++] = A.at;
  return A;
}

Dense DenseConstant(int rows, double value)
{
  const Dense v = DenseZero(rows, 1);

  for (int i = 0; i < rows; i++) v.at[i] = value;
  return v;
}

Dense DenseIdentity(int rows)
{
  return DenseDiagonal(DenseConstant(rows, 1));
}

Dense DenseRandom(int rows, int columns, uint64_t *seed)
{
  const Dense A = DenseZero(rows, columns);

  for (int k = 0; k < Size(A); k++) A.at[k] = RandomNormal(seed);
  return A;
}

Dense DenseInterpolation(int rows, int columns)
{
  const Dense P = DenseZero(rows, columns);

  for (int i = 0; i < rows; i++) {
    const double place = fmin(fmax((i + 1.0) * (columns + 1) / (rows + 1) - 1, 0), columns - 1);

    for (int j = 0; j < columns; j++) ENTRY(P, i, j) = fmax(0, 1 - fabs(place - j));
  }
  return P;
}

Dense DenseDiagonal(Dense v)
{
  const Dense A = DenseZero(v.rows, v.rows);

  for (int i = 0; i < v.rows; i++) ENTRY(A, i, i) = v.at[i];
  return A;
}

Dense DenseColumn(Dense A, int j)
{
  return (Dense){A.rows, 1, A.at + (size_t)j * (size_t)A.rows};
}

void DenseAssign(Dense to, Dense from)
{
  for (int k = 0; k < Size(to); k++) to.at[k] = from.at[k];
}

Dense DenseTranspose(Dense A)
{
  const Dense T = DenseZero(A.columns, A.rows);

  for (int j = 0; j < A.columns; j++)
    for (int i = 0; i < A.rows; i++) ENTRY(T, j, i) = ENTRY(A, i, j);
  return T;
}

Dense DenseScale(double s, Dense A)
{
  return DenseAdd(DenseZero(A.rows, A.columns), s, A);
}

Dense DenseAdd(Dense A, double s, Dense B)
{
  const Dense sum = DenseZero(A.rows, A.columns);

  for (int k = 0; k < Size(A); k++) sum.at[k] = A.at[k] + s * B.at[k];
  return sum;
}

Dense DenseMul(Dense A, Dense B)
{
  const Dense product = DenseZero(A.rows, B.columns);

  for (int j = 0; j < B.columns; j++)
    for (int k = 0; k < A.columns; k++) {
      const double b = ENTRY(B, k, j);

      for (int i = 0; b != 0 && i < A.rows; i++) ENTRY(product, i, j) += ENTRY(A, i, k) * b;
    }
  return product;
}

Dense DenseMulT(Dense A, Dense B)
{
  return DenseMul(DenseTranspose(A), B);
}

Dense DenseScaleRows(Dense v, Dense A)
{
  const Dense scaled = DenseZero(A.rows, A.columns);

  for (int j = 0; j < A.columns; j++)
    for (int i = 0; i < A.rows; i++) ENTRY(scaled, i, j) = v.at[i] * ENTRY(A, i, j);
  return scaled;
}

Dense DenseSolve(Dense A, Dense B)
{
  const Dense factors = DenseScale(1, A), X = DenseScale(1, B);
  PetscBLASInt n = A.rows, columns = B.columns, info = 0;
  PetscBLASInt *pivots = Required(calloc((size_t)n, sizeof *pivots));

  LAPACKgetrf_(&n, &n, factors.at, &n, pivots, &info);
  if (!info) LAPACKgetrs_("N", &n, &columns, factors.at, &n, pivots, X.at, &n, &info);
  free(pivots);
  return info ? DenseScale(NAN, X) : X;
}

Dense DenseEigenvalues(Dense A)
{
  const Dense copy = DenseScale(1, A), values = DenseZero(A.rows, 1), work = DenseZero(A.rows, 8);
  PetscBLASInt n = A.rows, room = 8 * n, info = 0;

  LAPACKsyev_("N", "L", &n, copy.at, &n, values.at, work.at, &room, &info);
  return info ? DenseScale(NAN, values) : values;
}

double DenseDot(Dense A, Dense B)
{
  double sum = 0;

  for (int k = 0; k < Size(A); k++) sum += A.at[k] * B.at[k];
  return sum;
}

double DenseNorm(Dense A)
{
  return sqrt(DenseDot(A, A));
}

double DenseDistance(Dense A, Dense B)
{
  const double distance = DenseNorm(DenseAdd(A, -1, B));

  return distance == 0 ? 0 : distance / DenseNorm(B);
}

PetscErrorCode DenseCreateVec(MPI_Comm comm, Dense v, Vec *vector)
{
  PetscFunctionBeginUser;
  PetscCall(VecCreate(comm, vector));
  PetscCall(VecSetSizes(*vector, PETSC_DECIDE, v.rows));
  PetscCall(VecSetType(*vector, VECSTANDARD));
  PetscCall(DenseToVec(v, *vector));
  PetscFunctionReturn(0);
}

PetscErrorCode DenseToVec(Dense v, Vec vector)
{
  PetscScalar *entries;
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(VecGetOwnershipRange(vector, &first, &end));
  PetscCall(VecGetArray(vector, &entries));
  for (PetscInt i = first; i < end; i++) entries[i - first] = v.at[i];
  PetscCall(VecRestoreArray(vector, &entries));
  PetscFunctionReturn(0);
}

PetscErrorCode DenseFromVec(Vec vector, Dense *v)
{
  const PetscScalar *entries;
  PetscInt first, end, size;

  PetscFunctionBeginUser;
  PetscCall(VecGetSize(vector, &size));
  PetscCall(VecGetOwnershipRange(vector, &first, &end));
  *v = DenseZero((int)size, 1);
  PetscCall(VecGetArrayRead(vector, &entries));
  for (PetscInt i = first; i < end; i++) v->at[i] = entries[i - first];
  PetscCall(VecRestoreArrayRead(vector, &entries));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, v->at, v->rows, MPI_DOUBLE, MPI_SUM, PetscObjectComm((PetscObject)vector)));
  PetscFunctionReturn(0);
}

PetscErrorCode DenseCreateEmptyMat(MPI_Comm comm, int rows, int columns, Mat *matrix)
{
  PetscInt local = PETSC_DECIDE, global = columns;

  PetscFunctionBeginUser;
  PetscCall(PetscSplitOwnership(comm, &local, &global));
  PetscCall(MatCreateAIJ(comm, PETSC_DECIDE, local, rows, columns, local, NULL, columns - local, NULL, matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode Insert(Dense A, PetscBool zeros, Mat matrix)
{
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(matrix, &first, &end));
  for (PetscInt i = first; i < end; i++)
    for (PetscInt j = 0; j < A.columns; j++)
      if (zeros || ENTRY(A, i, j) != 0) PetscCall(MatSetValues(matrix, 1, &i, 1, &j, &ENTRY(A, i, j), INSERT_VALUES));
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

PetscErrorCode DenseCreateMat(MPI_Comm comm, Dense A, Mat *matrix)
{
  PetscFunctionBeginUser;
  PetscCall(DenseCreateEmptyMat(comm, A.rows, A.columns, matrix));
  PetscCall(Insert(A, PETSC_FALSE, *matrix));
  PetscFunctionReturn(0);
}

PetscErrorCode DenseToMat(Dense A, Mat matrix)
{
  return Insert(A, PETSC_TRUE, matrix);
}
