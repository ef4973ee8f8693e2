/* The optimality system of one sample's inversion, linearised at one point. Every model goes through it.

   With the Lagrangian L = misfit(y) + alpha . Psi(u) + multiplier . e(y, u), eliminating the state and the multiplier
   from its Hessian (the KKT matrix) leaves the reduced Hessian H = H0 + R, where R = sum_i alpha_i Psi_i''.
   Failures go to the problem's outcome. */
#ifndef BILEVEL_KKT_H
#define BILEVEL_KKT_H

#include "problem/problem.h"

enum { BLV_CHUNK = 8 }; /* right-hand sides in one call of a solver */

typedef struct BlvFull_ *BlvFull;
typedef struct BlvSketch_ *BlvSketch;

/* P = R + shift I on the free set, or the full KKT matrix in its place. */
typedef struct {
  Mat matrix;
  BlvSolver solver;
  PetscBool valid;
  PetscBool exact;           /* no penalty is a shell, so that P bounds H from below */
  PetscReal shift, diagonal; /* the latter is R's mean diagonal entry */
  PetscReal noise_gain;      /* the P^-1 norm of white noise of unit length */
  Vec probe, work;
  PetscInt64 builds;
  PetscReal *weights, damping; /* from here on: what it was built for */
  PetscBool gauss_newton;
  Vec free;
} BlvPreconditioner;

/* When a solve H x = b may stop: at a residual, in the P^-1 norm, of max(forcing |x|_H, rtol |base + x|_P). */
typedef struct {
  PetscReal forcing, rtol;
  PetscReal energy; /* added to |x|_H^2, where x corrects an earlier step */
  Vec base;         /* may be NULL */
  PetscBool guess;  /* start from x */
  PetscInt enough;  /* if not 0, the solve may stop after this many iterations, which build no sketch */
} BlvTarget;

typedef struct BlvKKT_ {
  BilevelProblem problem; /* borrowed */
  BlvSample *sample;
  PetscReal *weights;
  Vec y, u, multiplier, gradient; /* the point, and the reduced gradient there */
  PetscBool gauss_newton;         /* leave the second derivatives of e out of H */
  PetscBool curved;               /* they have been filled at this point */
  PetscReal damping;              /* H stands for H + damping R */
  PetscBool masked;               /* some entries are held at a bound */
  Vec free;                       /* 1 on the free set and 0 elsewhere; NULL without bounds */
  PetscReal data_size;            /* estimates the largest eigenvalue of H0; 0 if not known */
  BlvOperators sized;             /* borrowed: those for which it was estimated */
  PetscBool use_full;             /* solve with the full matrix */
  PetscInt most_steps;            /* if not 0, an inversion gives up after this many */
  BlvPreconditioner preconditioner;
  BlvFull full;
  BlvSketch sketch;
  KSP ksp;
  Mat hessian;
  struct {
    BlvTarget target;
    Vec rhs, start, residual, correction;
    PetscInt max_it, iterations;
    PetscBool plain;  /* use no sketch */
    PetscBool paused; /* to build a sketch */
    PetscReal threshold;
  } cg;
  Vec states[2][BLV_CHUNK], work[2]; /* scratch: states (made as needed) and controls */
} * BlvKKT;

PetscErrorCode BlvKKTCreate(BilevelProblem problem, BlvKKT *kkt);
PetscErrorCode BlvKKTDestroy(BlvKKT *kkt);

/* Selects the sample and the weights, frees all entries, and sets H to the exact, undamped Hessian. */
PetscErrorCode BlvKKTSelect(BlvKKT kkt, BlvSample *sample, const PetscReal weights[]);

/* Solves the state equation for u, starting from y, and gives the misfit and the weighted penalty. */
PetscErrorCode BlvKKTCost(BlvKKT kkt, Vec u, Vec y, PetscReal *misfit, PetscReal *penalty);

/* Moves to (y, u), which solves the state equation. Computes the multiplier and the gradient, and holds the entries
   that the gradient pushes against a bound. */
PetscErrorCode BlvKKTLinearize(BlvKKT kkt, Vec y, Vec u);

/* Select, Cost and Linearize at a sample's latest inversion. */
PetscErrorCode BlvKKTRestore(BlvKKT kkt, BlvSample *sample);

/* Holds the entries of u that are on a bound and that `gradient` pushes outward. Others that are held stay so if `keep`
 * is set. */
PetscErrorCode BlvKKTHold(BlvKKT kkt, Vec u, Vec gradient, PetscBool keep);

/* Zeroes the entries that are held. */
PetscErrorCode BlvKKTMask(BlvKKT kkt, Vec v);

/* out[i] = H0 v[i], and out = H v. Neither masks. After a single product, kkt->states[0][0] holds the change of the
   state and kkt->states[1][0] that of the multiplier. */
PetscErrorCode BlvKKTMultData(BlvKKT kkt, PetscInt n, const Vec v[], Vec out[]);
PetscErrorCode BlvKKTMult(BlvKKT kkt, Vec v, Vec out);

/* Fills the second derivatives of e at this point, if H needs them. */
PetscErrorCode BlvKKTCurve(BlvKKT kkt);

/* Estimates `data_size`, unless it is known. */
PetscErrorCode BlvKKTSizeData(BlvKKT kkt);

/* Solves H x = b on the free set; x is zero elsewhere. On negative curvature the outcome is
   BILEVEL_DIVERGED_INDEFINITE, and x is the last iterate. */
PetscErrorCode BlvKKTSolve(BlvKKT kkt, Vec b, Vec x, BlvTarget target);
PetscErrorCode BlvKKTCreateKSP(BlvKKT kkt);

/* Builds P for the current weights, point and free set, unless it is valid. */
PetscErrorCode BlvPreconditionerSetUp(BlvKKT kkt);
PetscErrorCode BlvPreconditionerApply(BlvKKT kkt, PetscInt n, const Vec b[], Vec x[]);
PetscErrorCode BlvPreconditionerNorm(BlvKKT kkt, Vec v, PetscReal *norm);
PetscErrorCode BlvPreconditionerDestroy(BlvPreconditioner *preconditioner);

/* The P^-1 norm below which a residual is rounding error, given the 2-norms of the right-hand side and the solution. */
PetscReal BlvPreconditionerFloor(BlvKKT kkt, PetscReal rhs_norm, PetscReal solution_norm);

/* The recycled low-rank part of CG's preconditioner. SetUp builds P too. Charge counts a solve's iterations towards the
   next rebuild, Forget is for a point far from the last, and Correct turns z = P^-1 r into M^-1 r. */
PetscErrorCode BlvSketchCreate(BlvKKT kkt, BlvSketch *sketch);
PetscErrorCode BlvSketchDestroy(BlvSketch *sketch);
PetscErrorCode BlvSketchSetUp(BlvKKT kkt);
PetscErrorCode BlvSketchCorrect(BlvKKT kkt, Vec r, Vec z);
PetscBool BlvSketchIsActive(BlvKKT kkt);
void BlvSketchCharge(BlvSketch sketch, PetscInt iterations);
void BlvSketchForget(BlvSketch sketch);

/* Whether a solve that has come this far should pause for a new sketch. Expect has the next solve build one first. */
PetscBool BlvSketchIsOverdue(BlvKKT kkt, PetscInt iterations);
void BlvSketchExpect(BlvSketch sketch);

/* The full KKT matrix: whether it can be assembled, its factorisation at this point, and x = H^-1 b with it. */
PetscErrorCode BlvFullIsPossible(BilevelProblem problem, PetscBool *possible);
PetscErrorCode BlvFullSetUp(BlvKKT kkt);
PetscErrorCode BlvFullApply(BlvKKT kkt, Vec b, Vec x);
PetscErrorCode BlvFullView(BlvFull full, PetscViewer viewer);
PetscErrorCode BlvFullDestroy(BlvFull *full);

/* Whether a linear problem has a control that neither the sample's data nor a penalty sees. Only penalties with a
   positive weight count, or all if `weights` is NULL. */
PetscErrorCode BlvKKTIsSingular(BlvKKT kkt, BlvSample *sample, const PetscReal weights[], PetscBool *singular);

#endif
