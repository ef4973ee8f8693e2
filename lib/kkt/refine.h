/* The inside of a subspace, which subspace.c and refine.c share. */
#ifndef BILEVEL_REFINE_H
#define BILEVEL_REFINE_H

#include "kkt/basis.h"
#include "kkt/projection.h"

struct BlvSubspace_ {
  BlvKKT kkt;
  BlvSample **samples;
  BlvProjection small;
  BlvBlock V, Z;  /* the basis, and H0 times it */
  BlvBlock loads; /* each sample's right-hand side b, then each N truth */
  BlvBlock stage; /* scratch */
  PetscReal *load_norms, *penalty_sizes, *buffer, *products;
  PetscReal *lengths; /* v . v for each basis vector */
  PetscInt width;     /* the most unknowns that are refined together */
  PetscInt staged;    /* the most products that are projected together */
  Vec *x, *residual;  /* `width` of each, made as needed */
  PetscBool loaded;
  PetscInt controls;
  PetscInt stuck; /* refinements in a row that found only rounding error to add; a restart reconditions the basis */
};

/* Some unknowns of some samples. Column j is unknown j % unknowns of sample first + j / unknowns. */
typedef struct {
  PetscInt first, samples, unknowns;
} BlvChunk;

/* Computes the loads, unless they are known. b is minus the gradient at u = 0. */
PetscErrorCode BlvSubspaceLoad(BlvSubspace self, const PetscReal weights[]);

/* out[j] = block times the coordinates of the chunk's column j. */
PetscErrorCode BlvSubspaceExpand(BlvSubspace self, BlvBlock block, BlvChunk chunk, Vec out[]);

/* How many unknowns of each sample these BlvWanted flags need. */
PetscInt BlvSubspaceCountUnknowns(BlvSubspace self, unsigned wanted);

#endif
