/* Small dense matrices, the same on every rank, in which the tests state their references. A vector is a column.
 *
 * Results live on a stack, which the harness empties after each case. Long loops use DenseMark() and DenseRelease().
 */
#ifndef TESTS_DENSE_H
#define TESTS_DENSE_H

#include <petscmat.h>
#include <math.h>
#include <stdint.h>

typedef struct {
  int rows, columns;
  double *at; /* by columns */
} Dense;

#define ENTRY(A, i, j) ((A).at[(size_t)(j) * (size_t)(A).rows + (size_t)(i)])

size_t DenseMark(void);
void DenseRelease(size_t mark); /* frees everything made since the mark */

/* A seeded generator (SplitMix64). */
double RandomUniform(uint64_t *seed); /* in (0, 1) */
double RandomNormal(uint64_t *seed);

Dense DenseZero(int rows, int columns);
Dense DenseConstant(int rows, double value);
Dense DenseIdentity(int rows);
Dense DenseRandom(int rows, int columns, uint64_t *seed); /* standard normal entries */
Dense DenseInterpolation(int rows, int columns);          /* linear, between uniform grids inside (0, 1) */
Dense DenseDiagonal(Dense v);
Dense DenseColumn(Dense A, int j); /* shares A's entries */
void DenseAssign(Dense to, Dense from);

Dense DenseTranspose(Dense A);
Dense DenseScale(double s, Dense A);
Dense DenseAdd(Dense A, double s, Dense B); /* A + s B */
Dense DenseMul(Dense A, Dense B);
Dense DenseMulT(Dense A, Dense B);      /* A^T B */
Dense DenseScaleRows(Dense v, Dense A); /* diag(v) A */
Dense DenseSolve(Dense A, Dense B);     /* by LAPACK's LU; NaN if A is singular */
Dense DenseEigenvalues(Dense A);        /* of a symmetric matrix, ascending, by LAPACK */
double DenseDot(Dense A, Dense B);
double DenseNorm(Dense A);
double DenseDistance(Dense A, Dense B); /* |A - B| / |B|, and 0 if they are equal */

/* These are collective. The matrices are AIJ, and all layouts are PETSc's default ones. */
PetscErrorCode DenseCreateVec(MPI_Comm comm, Dense v, Vec *vector);
PetscErrorCode DenseToVec(Dense v, Vec vector);
PetscErrorCode DenseFromVec(Vec vector, Dense *v);
PetscErrorCode DenseCreateEmptyMat(MPI_Comm comm, int rows, int columns, Mat *matrix); /* room for all; unassembled */
PetscErrorCode DenseCreateMat(MPI_Comm comm, Dense A, Mat *matrix);                    /* stores no zeros */
PetscErrorCode DenseToMat(Dense A, Mat matrix);

#endif
