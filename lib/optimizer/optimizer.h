/* The upper problem. */
#ifndef BILEVEL_OPTIMIZER_PRIVATE_H
#define BILEVEL_OPTIMIZER_PRIVATE_H

#include <bilevel/optimizer.h>
#include "inversion/inversion.h"

typedef struct {
  BilevelOptimizerMonitorFn *call;
  void *ctx;
} BlvMonitor;

struct _p_BilevelOptimizer {
  PETSCHEADER(int);
  BilevelProblem problem;
  BilevelOptimizerMethodFn *method;
  PetscReal tol;
  PetscInt max_it, monitor_count, start_count;
  BlvMonitor *monitors;
  PetscBool from_options, print_iterates, view_result;
  PetscReal *start; /* the user's, or NULL */
  char *checkpoint; /* its path, or NULL */

  /* Of the latest solve. */
  PetscInt count;                       /* of weights */
  PetscReal *lower, *upper, *reference; /* the box, and the automatic start */
  PetscReal loss_floor;                 /* below this a loss counts as zero */
  PetscInt iterates;
  PetscReal *history;                  /* 2 count + 1 numbers an iterate: the weights, the gradient, the loss */
  PetscReal *weights, *gradient, loss; /* the best point */
  PetscBool estimates;                 /* the recorded losses are estimates, so the latest iterate is the best */
  PetscBool settled;                   /* the problem has been evaluated, to its tolerance, at the best point */
  PetscBool stop, resumed, solving;
  BlvOutcome outcome;
};

/* Sets the box, the automatic start and the loss's floor, from the problem's scales and the user's bounds. */
PetscErrorCode BlvOptimizerScale(BilevelOptimizer optimizer, BlvBatch training);

/* Appends to the history, and does nothing else. */
PetscErrorCode BlvOptimizerAppend(BilevelOptimizer optimizer, const PetscReal weights[], PetscReal loss,
                                  const PetscReal gradient[]);

/* Solves the training samples at the weights, after raising them within the box for as long as that fails. The loss is
   flat towards small weights, where inversions are hardest. */
PetscErrorCode BlvOptimizerFirstLoss(BilevelOptimizer optimizer, PetscReal weights[], unsigned wanted, PetscReal rtol,
                                     BlvLoss *loss);

/* Passes on why the problem's latest solve failed. */
PetscErrorCode BlvOptimizerBlameInversion(BilevelOptimizer optimizer, const char when[], BilevelReason *reason);

/* Learns on the coarse problem, where there is one, and moves `start` and the samples' anchors to its result. */
PetscErrorCode BlvOptimizerStartCoarse(BilevelOptimizer optimizer, BlvBatch training, PetscReal start[]);

/* Weights, with the loss and its derivatives there. */
typedef struct {
  PetscReal *weights;
  BlvLoss loss;
  PetscInt only;    /* 0, or 1 + the index of the one weight that may move */
  PetscBool unsure; /* the loss is too rough an estimate for a leap along a flat end */
} BlvIterate;

typedef struct {
  PetscReal predicted; /* the decrease of log loss */
  PetscReal length;    /* in the units of the radius */
  PetscBool to_bound;  /* some weight goes to a bound that it was not on */
} BlvStep;

/* The Newton step within the box and a radius in log weights. On a flat end a weight may go further. */
PetscErrorCode BlvNewtonStep(BilevelOptimizer optimizer, const BlvIterate *at, PetscReal radius, PetscReal trial[],
                             BlvStep *step);

/* Newton's method from the latest iterate of the history. At a minimum it records nothing more. */
PetscErrorCode BlvOptimizerConfirm(BilevelOptimizer optimizer, BilevelReason *reason);

/* The built-in methods. */
BilevelOptimizerMethodFn BlvOptimizeNewton, BlvOptimizeQuasiNewton, BlvOptimizeTao, BlvOptimizePaper;

/* Called once the box is known and the history is empty. It refuses a path that cannot be written and a checkpoint of
   another problem. If there is a checkpoint, it restores the history and the samples' anchors. */
PetscErrorCode BlvCheckpointRead(BilevelOptimizer optimizer);

/* Called after each iterate has been appended. The samples' anchors are those of that iterate, where they are valid. */
PetscErrorCode BlvCheckpointWrite(BilevelOptimizer optimizer);

#endif
