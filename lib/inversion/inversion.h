/* The lower problem: inversions of a batch of samples, and the loss's derivatives through them.
   Failures go to the problem's outcome. */
#ifndef BILEVEL_INVERSION_H
#define BILEVEL_INVERSION_H

#include <petsctao.h>
#include "kkt/subspace.h"

typedef struct BlvNewton_ *BlvNewton;

/* Samples that are inverted at the same weights, again and again. */
typedef struct BlvBatch_ {
  BilevelProblem problem; /* borrowed, as the samples are */
  PetscInt count;
  BlvSample **samples;
  PetscInt subspace_count; /* 0 if the samples are solved one by one */
  BlvSubspace *subspaces;
  PetscBool use_full;
} * BlvBatch;

typedef struct {
  PetscInt count;
  Vec *vectors;
} BlvVecPool;

struct BlvEngine_ {
  BlvKKT kkt;
  BlvNewton newton;
  PetscBool full_in_reserve;   /* the automatic method may fall back to the full KKT matrix */
  BlvBatch training;           /* NULL until first used */
  BlvVecPool controls, states; /* for the derivatives */
  PetscInt extra_digits;       /* that rough sensitivities get, beyond their first */
};

/* The problem must be set up, and must not change while the batch lives. Samples that share operators share a subspace,
   where that method applies. A sample starts cold unless its anchor is valid. */
PetscErrorCode BlvBatchCreate(BilevelProblem problem, PetscInt count, BlvSample *const samples[], BlvBatch *batch);
PetscErrorCode BlvBatchDestroy(BlvBatch *batch);

/* Inverts every sample to `rtol`, into its `latest` and `loss`. `wanted` is a sum of BlvWanted flags, and `result`
   (which may be NULL) gets the means over the samples. It clears the problem's outcome first, and always sets it. */
PetscErrorCode BlvBatchSolve(BlvBatch batch, const PetscReal weights[], unsigned wanted, PetscReal rtol,
                             BlvLoss *result);

/* Makes the latest solutions the anchors, from which later inversions start. */
PetscErrorCode BlvBatchAccept(BlvBatch batch);

/* The steps of BlvBatchSolve() for a batch with subspaces: the projected loss, and one refinement of each subspace. */
PetscErrorCode BlvBatchProjected(BlvBatch batch, const PetscReal weights[], unsigned wanted, BlvLoss *result);
PetscErrorCode BlvBatchRefine(BlvBatch batch, const PetscReal weights[], unsigned wanted, PetscReal rtol,
                              PetscReal *error);

/* How many steps an iterative method gets, before it fails or gives way to the full KKT matrix. */
PetscInt BlvBatchPatience(BlvBatch batch);

/* After a failure, moves on to a sturdier method if the choice is automatic and there is one. */
PetscErrorCode BlvBatchFallBack(BlvBatch batch, PetscBool *changed);

/* Sets the problem up, and lends the batch of its training samples. */
PetscErrorCode BlvProblemGetTraining(BilevelProblem problem, BlvBatch *batch);

/* Sets the problem up, checks these measurements, and makes them its `inverted` sample. */
PetscErrorCode BlvProblemSetInverted(BilevelProblem problem, PetscInt m, const Vec observations[]);

/* Whether the subspace method can solve this problem. */
PetscBool BlvProblemSuitsSubspace(BilevelProblem problem);

/* One sample's inversion by TAO, which leaves the KKT system linearised at the result. */
PetscErrorCode BlvNewtonCreate(BlvKKT kkt, BlvNewton *newton);
PetscErrorCode BlvNewtonView(BlvNewton newton, PetscViewer viewer);
PetscErrorCode BlvNewtonDestroy(BlvNewton *newton);
PetscErrorCode BlvNewtonInvert(BlvNewton newton, BlvSample *sample, const PetscReal weights[], PetscReal rtol);

/* Adds one sample's loss and the wanted derivatives to `sum`, from the KKT system at its inversion. */
PetscErrorCode BlvDifferentiate(BlvEngine engine, unsigned wanted, PetscReal rtol, BlvLoss *sum);

/* Whether the sample can be restricted to a coarse problem; that restriction, as a new sample; and a start for the
   sample's inversion from one on the coarse problem. */
PetscBool BlvCoarseApplies(BilevelProblem problem, const BlvSample *sample);
PetscErrorCode BlvCoarseRestrict(BilevelProblem problem, const BlvSample *sample, BlvSample **coarse);
PetscErrorCode BlvCoarseInterpolate(BilevelProblem problem, Vec coarse, Vec u);
PetscErrorCode BlvCoarseStart(BilevelProblem problem, const BlvSample *sample, const PetscReal weights[], Vec u,
                              PetscBool *found);

#endif
