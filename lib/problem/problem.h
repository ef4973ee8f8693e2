/* What the user has described: samples, observation, norms and bounds. Solving is left to lib/kkt and lib/inversion. */
#ifndef BILEVEL_PROBLEM_PRIVATE_H
#define BILEVEL_PROBLEM_PRIVATE_H

#include <bilevel/problem.h>
#include "penalties/penalties.h"
#include "state/state.h"

enum { BLV_WORK_KINDS = BILEVEL_WORK_KRYLOV_ITERATIONS + 1 };

/* The matrices of an experiment. NULL is the identity. */
typedef struct {
  Mat observe, misfit_norm, loss_norm;
} BlvOperators;

/* An inversion's result. */
typedef struct {
  PetscBool valid;
  PetscReal *weights;
  Vec control;
  PetscBool has_sensitivities;
  Vec *sensitivities; /* du / dalpha_i; NULL until first asked for */
} BlvSolution;

typedef struct {
  Vec truth; /* may be NULL */
  PetscInt m;
  Vec *data, mean;
  PetscBool held_out, own_observation, own_loss_norm;
  BlvOperators operators;
  BlvSolution latest;
  BlvSolution anchor; /* from which the next nonlinear inversion is predicted; cold if not valid */
  PetscReal loss;
  Vec state;   /* the latest, as a first guess; NULL until a nonlinear inversion needs it */
  Vec adjoint; /* the latest q of the loss, likewise */
  Vec work[2]; /* observations; NULL until used */
} BlvSample;

typedef struct BlvEngine_ *BlvEngine;

struct _p_BilevelProblem {
  PETSCHEADER(int);
  BilevelState state;
  BilevelPenalties penalties;
  BlvOperators operators; /* of samples that have none of their own */
  PetscInt sample_count;
  BlvSample **samples;
  BlvSample *inverted; /* the data of the latest BilevelProblemInvert(), or NULL */
  BlvFunction misfit, loss;
  PetscReal limits[2]; /* bounds on the control as numbers */
  Vec limit_vecs[2];   /* or as vectors */
  Vec initial;
  BilevelProblem coarse;
  Mat control_interpolation, observation_interpolation;
  BilevelMethod method;
  BilevelInversion inversion;
  PetscReal rtol, safety;
  PetscInt max_it, subspace_size; /* 0 for the default size */
  PetscBool from_options, use_coarse;
  BlvOutcome outcome; /* of the latest solve */
  PetscInt64 work[BLV_WORK_KINDS];
  char *wrong_blocks; /* lent by the derivative checker; freed with PetscFree() */

  /* The solvers, which BilevelProblemSetUp() creates and any change of the description drops. */
  BlvEngine engine;
  PetscErrorCode (*destroy_engine)(BlvEngine *);
  PetscErrorCode (*view_engine)(BlvEngine, PetscViewer);
  Vec lower, upper; /* both or neither; made by the set-up */
  Vec control_work;
};

extern const char *const BlvMethodNames[], *const BlvInversionNames[];

/* Drops the solvers, after a change of the description. */
PetscErrorCode BlvProblemReset(BilevelProblem problem);

/* Drops the results too. */
PetscErrorCode BlvProblemChanged(BilevelProblem problem);

/* Collective: an argument that must have the control's layout, as far as that is known yet. */
PetscErrorCode BlvProblemCheckControl(BilevelProblem problem, Vec control, PetscBool optional, const char name[]);

/* Checks the sizes of all parts, and makes the bound vectors. */
PetscErrorCode BlvProblemCheckDescription(BilevelProblem problem);

PetscBool BlvProblemIsBounded(BilevelProblem problem);

/* Whether an inversion is a linear system. */
PetscBool BlvProblemIsQuadratic(BilevelProblem problem);

/* The control from which cold inversions start, and the projection onto the bounds. */
PetscErrorCode BlvProblemColdControl(BilevelProblem problem, Vec u);
PetscErrorCode BlvProblemProject(BilevelProblem problem, Vec u);

/* A vector for the default observation, and z = C y with it. */
PetscErrorCode BlvProblemCreateObservationVec(BilevelProblem problem, Vec *z);
PetscErrorCode BlvProblemObserve(BilevelProblem problem, Vec y, Vec z);

/* Checks and copies the data into a new sample with the default operators, not in the problem's list. */
PetscErrorCode BlvSampleCreate(BilevelProblem problem, Vec truth, PetscInt m, const Vec observations[],
                               BlvSample **sample);
PetscErrorCode BlvSampleDestroy(BilevelProblem problem, BlvSample **sample);
PetscErrorCode BlvSampleCheck(BilevelProblem problem, BlvSample *sample, const char name[]);
PetscErrorCode BlvProblemClearSamples(BilevelProblem problem);
/* Replaces the references in `to`. A NULL `from` drops them. */
PetscErrorCode BlvOperatorsCopy(const BlvOperators *from, BlvOperators *to);

PetscErrorCode BlvProblemCheckIndex(BilevelProblem problem, PetscInt index);

/* A sample by its public index, which may be BILEVEL_LAST_INVERSION. Local. The second also needs it solved. */
PetscErrorCode BlvProblemGetSample(BilevelProblem problem, PetscInt index, BlvSample **sample);
PetscErrorCode BlvProblemGetSolvedSample(BilevelProblem problem, PetscInt index, BlvSample **sample);

/* Allocates what is missing of a solution, sets its weights, and marks it as not valid. */
PetscErrorCode BlvSolutionPrepare(BilevelProblem problem, const PetscReal weights[], PetscBool sensitivities,
                                  BlvSolution *solution);
PetscErrorCode BlvSolutionCopy(BilevelProblem problem, const BlvSolution *from, BlvSolution *to);

/* The misfit as a function of y, and its gradient in y unless that is NULL. The quadratic one is 1/2 |C y - mean|^2,
   which differs from the mean over the measurements by a constant. Curve fills its Hessian; Mult applies it. */
PetscErrorCode BlvMisfitEvaluate(BilevelProblem problem, BlvSample *sample, Vec y, PetscReal *value, Vec gradient,
                                 BlvOutcome *outcome);
PetscErrorCode BlvMisfitCurve(BilevelProblem problem, BlvSample *sample, Vec y, BlvOutcome *outcome);
PetscErrorCode BlvMisfitMult(BilevelProblem problem, BlvSample *sample, Vec dy, Vec out);

/* The same for a sample's loss as a function of u. */
PetscErrorCode BlvLossEvaluate(BilevelProblem problem, BlvSample *sample, Vec u, PetscReal *value, Vec gradient,
                               BlvOutcome *outcome);
PetscErrorCode BlvLossCurve(BilevelProblem problem, BlvSample *sample, Vec u, BlvOutcome *outcome);
PetscErrorCode BlvLossMult(BilevelProblem problem, BlvSample *sample, Vec du, Vec out);

#endif
