/* The state of the outer Newton method, which runs in a subspace (projected.c) or on inversions (newton.c). */
#ifndef BILEVEL_OPTIMIZER_NEWTON_H
#define BILEVEL_OPTIMIZER_NEWTON_H

#include "optimizer/optimizer.h"

enum { BLV_FOR_STEP = BLV_GRADIENT | BLV_HESSIAN | BLV_ROUGH };

typedef struct {
  BilevelOptimizer optimizer;
  BlvBatch training;
  BlvIterate at, trial;
  PetscReal *rival; /* the weights of another minimum */
  BlvStep step;
  PetscReal radius;
  PetscReal rtol;     /* to which `at` has been solved */
  PetscBool recorded; /* `at` is the latest iterate of the history */
} BlvSearch;

/* Takes the trial point if the loss fell, or rose by no more than its error, and adapts the radius up to `most`. */
PetscBool BlvSearchJudge(BlvSearch *n, PetscReal noise, PetscReal most);

/* Records `at`, unless it has been. */
PetscErrorCode BlvSearchRecord(BlvSearch *n, BilevelReason *reason);

/* Failures go to the problem's outcome. */
PetscErrorCode BlvOptimizeInSubspace(BlvSearch *n, BilevelReason *reason);

#endif
