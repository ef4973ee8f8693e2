/* One basis V for all weights and several samples, where H = H0 + sum_i alpha_i K_i.

   With V^T H0 V and each V^T K_i V at hand, the inversions, the loss and its derivatives at any weights are a small
   dense problem. The basis grows by the preconditioned residuals of those solutions. Failures go to the problem's
   outcome. */
#ifndef BILEVEL_SUBSPACE_H
#define BILEVEL_SUBSPACE_H

#include "kkt/kkt.h"

/* What is wanted beyond the control and the loss. */
typedef enum {
  BLV_GRADIENT = 1U,
  BLV_SENSITIVITIES = 2U, /* into each sample's latest solution */
  BLV_HESSIAN = 4U,       /* needs the gradient too */
  BLV_ROUGH = 8U          /* the sensitivities and the Hessian need only steer a Newton step */
} BlvWanted;

/* A loss with its derivatives in the weights. The arrays are the caller's, and are touched only if wanted. */
typedef struct {
  PetscReal value, *gradient, *hessian;
} BlvLoss;

typedef struct BlvSubspace_ *BlvSubspace;

/* How many samples one subspace should serve. */
PetscErrorCode BlvSubspaceGroupSize(BilevelProblem problem, PetscInt *size);

/* The samples share their operators. `share` is this subspace's fraction of the memory allowed. */
PetscErrorCode BlvSubspaceCreate(BlvKKT kkt, PetscInt count, BlvSample *const samples[], PetscReal share,
                                 BlvSubspace *subspace);
PetscErrorCode BlvSubspaceDestroy(BlvSubspace *subspace);

/* Empties the basis, which a failure may have spoilt. */
void BlvSubspaceForget(BlvSubspace subspace);

/* Adds the samples' projected loss and derivatives to `sum`. It does no work of the size of the mesh. */
PetscErrorCode BlvSubspaceEvaluate(BlvSubspace subspace, const PetscReal weights[], unsigned wanted, BlvLoss *sum);

/* Estimates the relative error of the projected solutions. If it is above `rtol`, the basis grows by one block. */
PetscErrorCode BlvSubspaceRefine(BlvSubspace subspace, const PetscReal weights[], unsigned wanted, PetscReal rtol,
                                 PetscReal *error);

/* Stores the solutions in the samples, and adds their loss, taken on the mesh, and its derivatives to `sum`. */
PetscErrorCode BlvSubspaceExtract(BlvSubspace subspace, const PetscReal weights[], unsigned wanted, BlvLoss *sum);

#endif
