/* Tall blocks of vectors, stored as columns so that BLAS works on many at once. These operations are all local.
   Vectors of any type are copied in and out, which is cheap beside a pass over the block. */
#ifndef BILEVEL_BASIS_H
#define BILEVEL_BASIS_H

#include "sys/dense.h"

typedef struct {
  PetscInt rows;
  PetscReal *values;
} BlvBlock;

PetscErrorCode BlvBlockCreate(Vec layout, PetscInt columns, BlvBlock *block);
PetscErrorCode BlvBlockDestroy(BlvBlock *block);
PetscErrorCode BlvBlockSet(BlvBlock block, PetscInt column, Vec v);
PetscErrorCode BlvBlockGet(BlvBlock block, PetscInt column, Vec v);

/* The block from one column on. */
BlvBlock BlvBlockFrom(BlvBlock block, PetscInt column);

/* out = the first k columns of `block`, times the k x m matrix `coefficients`. */
PetscErrorCode BlvBlockCombine(BlvBlock block, PetscInt k, PetscInt m, const PetscReal coefficients[], BlvBlock out);

/* out (k x m) = this rank's part of the products of k columns of `block` with m columns of `other`. */
PetscErrorCode BlvBlockProject(BlvBlock block, PetscInt k, BlvBlock other, PetscInt m, PetscReal out[]);

/* Combines in place. */
PetscErrorCode BlvBlockTransform(BlvBlock block, PetscInt k, PetscInt m, const PetscReal coefficients[]);

#endif
