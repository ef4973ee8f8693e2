/* The state equation as the rest of the library sees it: solves, and products with its derivatives at one point. */
#ifndef BILEVEL_STATE_PRIVATE_H
#define BILEVEL_STATE_PRIVATE_H

#include <petscdm.h>
#include <petscsnes.h>
#include <bilevel/state.h>
#include "solver/solver.h"
#include "sys/function.h"

typedef enum { BLV_Y, BLV_U } BlvVariable;
enum { BLV_BLOCKS = 3, BLV_FACTS = 4 };

typedef struct {
  Mat matrix; /* in a linear equation: A or B (not -B), and NULL for the identity */
  BilevelStateJacobianFn *fill;
  void *ctx;
} BlvJacobian;

typedef struct {
  Mat matrix;
  BilevelStateHessianFn *fill;
  void *ctx;
} BlvHessianBlock;

struct _p_BilevelState {
  PETSCHEADER(int);
  PetscBool linear, facts[BLV_FACTS], own_layout, set_up, from_options;
  Vec layout[2]; /* by BlvVariable; the state's holds the first guess */
  Vec source;    /* f */
  BilevelStateResidualFn *residual;
  void *residual_ctx;
  BlvJacobian jacobian[2];
  BlvHessianBlock hessian[BLV_BLOCKS];
  Mat approximation;
  BlvSolver solver;
  SNES snes;
  Vec snes_control;         /* borrowed during a solve */
  BlvOutcome trouble;       /* the latest failure inside SNES */
  char outside[BLV_TEXT];   /* this rank's domain error, or empty */
  Vec point[2], multiplier; /* where the derivatives were filled */
  PetscBool factored;       /* the solver holds e_y at that point */
  Vec work[2][2];
};

extern const char *const BlvJacobianNames[2], *const BlvBlockNames[BLV_BLOCKS];

PetscErrorCode BlvStateCheckLayout(BilevelState state);
PetscErrorCode BlvStateCheckDescription(BilevelState state);

/* Checks the description and freezes it. A linear equation is factorised, and a singular one is an error. */
PetscErrorCode BlvStateSetUp(BilevelState state);
PetscBool BlvStateIsDifferenced(BilevelState state, BilevelBlock block);

/* The user's callbacks, with failures shared by all ranks. The fills do not move the point of linearisation: after
   calling one directly, clear `factored`. */
PetscErrorCode BlvStateResidual(BilevelState state, Vec y, Vec u, Vec residual, BlvOutcome *outcome);
PetscErrorCode BlvStateFillJacobian(BilevelState state, BlvVariable by, Vec y, Vec u, BlvOutcome *outcome);
PetscErrorCode BlvStateFillHessian(BilevelState state, BilevelBlock block, Vec y, Vec u, Vec multiplier,
                                   BlvOutcome *outcome);

/* Solves e(y, u) = 0, starting from y. */
PetscErrorCode BlvStateSolve(BilevelState state, Vec u, Vec y, BlvOutcome *outcome);

/* Fills e_y at (y, u) and prepares its solver. */
PetscErrorCode BlvStateFactor(BilevelState state, Vec y, Vec u, BlvOutcome *outcome);

/* Fills both Jacobians at (y, u), and prepares solves with e_y if asked. BlvStateCurve() then fills the second
 * derivatives. */
PetscErrorCode BlvStateLinearize(BilevelState state, Vec y, Vec u, PetscBool factor, BlvOutcome *outcome);
PetscErrorCode BlvStateCurve(BilevelState state, Vec multiplier, BlvOutcome *outcome);

/* out = e_y x or e_u x, or with the transpose. */
PetscErrorCode BlvStateMult(BilevelState state, BlvVariable by, PetscBool transpose, Vec x, Vec out);

/* x[i] = e_y^-1 b[i], or with the transpose. */
PetscErrorCode BlvStateInvert(BilevelState state, PetscBool transpose, PetscInt n, const Vec b[], Vec x[],
                              BlvOutcome *outcome);

/* Adds the second derivative of multiplier . e, applied to (dy, du), to (ry, ru). */
PetscErrorCode BlvStateAddCurvature(BilevelState state, Vec dy, Vec du, Vec ry, Vec ru, BlvOutcome *outcome);

#endif
