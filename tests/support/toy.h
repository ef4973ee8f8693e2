/* A family of small problems on (0, 1), each held twice: as dense formulas, and as the library's handles.
 *
 * With w = B u and products taken entry by entry, the state equation is
 *
 *     e(y, u) = A y - w - f + cubic_y y^3 + mixed y w - cubic_u w^3,      A = I - diffusion D^2 + advection D.
 *
 * Its blocks yy, yu and uu vanish with cubic_y, mixed and cubic_u. The penalties are "size" (of u), "left" and "right"
 * (of its slope on each half). Nothing depends on the number of ranks.
 */
#ifndef TESTS_TOY_H
#define TESTS_TOY_H

#include <bilevel.h>
#include "dense.h"

enum { TOY_PENALTIES = 3, TOY_SAMPLES = 24, TOY_OBJECTS = 512 };

/* The places where the library calls the toy's code. The products are those of shell matrices. */
typedef enum {
  TOY_NOWHERE,
  TOY_RESIDUAL,
  TOY_E_Y,
  TOY_E_U,
  TOY_E_YY,
  TOY_E_YU,
  TOY_E_UU,
  TOY_PENALTY,
  TOY_PENALTY_HESSIAN,
  TOY_MISFIT,
  TOY_MISFIT_HESSIAN,
  TOY_LOSS,
  TOY_LOSS_HESSIAN,
  TOY_MONITOR,
  TOY_E_Y_PRODUCT, /* or A's */
  TOY_E_Y_TRANSPOSED,
  TOY_E_U_PRODUCT, /* or B's */
  TOY_E_U_TRANSPOSED,
  TOY_BLOCK_PRODUCT,
  TOY_BLOCK_TRANSPOSED,
  TOY_C_PRODUCT,
  TOY_C_TRANSPOSED,
  TOY_K_PRODUCT,
  TOY_K_TRANSPOSED,
  TOY_NORM_PRODUCT,
  TOY_NORM_TRANSPOSED,
  TOY_SITES
} ToySite;

extern const char *const ToySiteNames[TOY_SITES];

typedef enum {
  TOY_FAULT_WRONG, /* The output is 10% too large. Of a function, that is the gradient. */
  TOY_FAULT_ERROR, /* The callback raises the error "planted fault", after its collective calls. */
  TOY_FAULT_NAN,   /* The output is NaN. */
  TOY_FAULT_DOMAIN /* The callback reports the domain error "planted fault". */
} ToyFaultKind;

/* {.site = TOY_E_YU} makes that block wrong in every call, on every rank. */
typedef struct {
  ToySite site;
  ToyFaultKind kind;
  int first, last;    /* the calls that fail, counted from 1 in Toy.calls; 0 leaves an end open */
  int last_rank_only; /* whether the other ranks work as they should */
} ToyFault;

typedef struct {
  int states, controls, sensors; /* where two neighbours are equal, B or C is the identity, which is passed as NULL */
  int samples, repeats, penalties;
  uint64_t seed;
  double noise; /* of one measurement, as a fraction of the largest value */
  double diffusion, advection, source;
  double cubic_y, mixed, cubic_u; /* if all are zero, the equation is given by BilevelStateSetLinear() ... */
  int callbacks;                  /* ... unless this is set */
  int omit[3];                    /* the blocks that are not given, by BilevelBlock */
  int euclidean;                  /* no mass matrices */
  int per_sample;                 /* odd samples have their own C, of another size, and their own norms */
  int total_variation;            /* the last penalty is sum sqrt((K u)^2 + 1) / rows, by callbacks */
  int own_misfit, own_loss;       /* a pseudo-Huber misfit, and a loss with a quartic term, by callbacks */
  int shell_state, shell_terms;   /* shells for the equation's matrices, and for C, K and the norms */
  double lower, upper;            /* of the control, if lower < upper */
  const char *options;            /* the handles' own options database, such as "-bilevel_problem_method cg" */
  const char *prefix;
} ToySpec;

typedef struct {
  Dense truth, data;               /* data has a column for each measurement */
  Dense C, misfit_norm, loss_norm; /* samples whose matrices share their entries also share their Mats */
  int held_out;
} ToySample;

typedef struct {
  MPI_Comm comm;
  ToySpec spec;
  Dense A, B, f, K[TOY_PENALTIES], M[TOY_PENALTIES], lower, upper;
  ToySample samples[TOY_SAMPLES];

  BilevelState state;
  BilevelPenalties penalties;
  BilevelProblem problem;
  BilevelOptimizer optimizer;

  ToyFault fault;       /* may be changed at any time */
  int calls[TOY_SITES]; /* so far */
  int faults;           /* how often the fault struck or the limit was passed, on any rank */
  double state_limit;   /* if positive, the residual reports the domain error "beyond the limit" for a larger |y| */

  size_t mark;
  PetscOptions options;
  PetscObject objects[TOY_OBJECTS];
  int object_count;
} Toy;

/* Weights near the best ones of ToyLinear() and ToyNonlinear(). */
extern const PetscReal ToyWeights[TOY_PENALTIES];

/* Rectangular, unsymmetric and with a source. In the nonlinear one, no block of second derivatives vanishes. */
ToySpec ToyLinear(void);
ToySpec ToyNonlinear(void);

/* y = u is observed, with Euclidean norms, and penalty i is 1/2 |u|^2 over the entries j with j % penalties = i. */
void ToyDefineDiagonal(MPI_Comm comm, int size, int penalties, const char options[], Toy *toy);

/* ToyDefine() makes the dense side, which a test may then alter. ToyBuild() makes the handles from it and reads their
   options. ToyCreate() does both. The toy must not move. ToyDestroy() also releases every Dense made since
   ToyDefine(), so destroy toys in reverse order. */
void ToyDefine(MPI_Comm comm, ToySpec spec, Toy *toy);
PetscErrorCode ToyBuild(Toy *toy);
PetscErrorCode ToyCreate(MPI_Comm comm, ToySpec spec, Toy *toy);
PetscErrorCode ToyDestroy(Toy *toy);

/* Draws a sample's data anew from its truth, after the dense side has been altered. */
void ToyMeasure(Toy *toy, int sample);

/* These make PETSc objects that live until ToyDestroy(). ToyVecs() makes one for each column. */
PetscErrorCode ToyVecs(Toy *toy, Dense columns, Vec vectors[]);
PetscErrorCode ToyMat(Toy *toy, Dense A, Mat *matrix);

/* A monitor in which faults can be planted. Its context is the toy. */
BilevelOptimizerMonitorFn ToyMonitor;

#endif
