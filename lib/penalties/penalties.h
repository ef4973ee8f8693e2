/* The penalties as the rest of the library sees them. */
#ifndef BILEVEL_PENALTIES_PRIVATE_H
#define BILEVEL_PENALTIES_PRIVATE_H

#include <bilevel/penalties.h>
#include "sys/function.h"

typedef struct {
  char *name, *label;     /* the label is for messages */
  BlvFunction function;   /* if quadratic: only `hessian`, which is K^T M K, or NULL for the identity */
  PetscReal lower, upper; /* 0 where the optimizer chooses */
} BlvPenalty;

struct _p_BilevelPenalties {
  PETSCHEADER(int);
  PetscInt count;
  BlvPenalty *items;
  Vec work; /* a control; set once a problem uses the list */
};

PetscErrorCode BlvPenaltiesSetUp(BilevelPenalties penalties, Vec control);
PetscErrorCode BlvPenaltiesCheckIndex(BilevelPenalties penalties, PetscInt index);
PetscBool BlvPenaltiesAreQuadratic(BilevelPenalties penalties);

/* Collective: one weight per penalty, finite, not negative (or positive), and the same on all ranks. */
PetscErrorCode BlvPenaltiesCheckWeights(BilevelPenalties penalties, const PetscReal weights[], PetscBool positive);

/* Psi_i(u), and its gradient unless that is NULL. */
PetscErrorCode BlvPenaltyEvaluate(BilevelPenalties penalties, PetscInt i, Vec u, PetscReal *value, Vec gradient,
                                  BlvOutcome *outcome);

/* sum_i weights[i] Psi_i(u), with its gradient added to `gradient` unless that is NULL. */
PetscErrorCode BlvPenaltiesEvaluate(BilevelPenalties penalties, const PetscReal weights[], Vec u, PetscReal *value,
                                    Vec gradient, BlvOutcome *outcome);

/* Fills the Hessians at u. */
PetscErrorCode BlvPenaltiesCurve(BilevelPenalties penalties, Vec u, BlvOutcome *outcome);

/* out += scale sum_i weights[i] Psi_i'' v. */
PetscErrorCode BlvPenaltiesMultAdd(BilevelPenalties penalties, const PetscReal weights[], PetscReal scale, Vec v,
                                   Vec out);

/* The mean eigenvalue of Psi_i'', estimated with one seeded random vector. */
PetscErrorCode BlvPenaltySize(BilevelPenalties penalties, PetscInt i, PetscReal *size);

/* Assembles sum_i weights[i] Psi_i'' into `sum`, which is created if it is NULL and keeps its pattern otherwise. A
   shell enters as a multiple of the identity, and then `exact` is false. */
PetscErrorCode BlvPenaltiesAssemble(BilevelPenalties penalties, const PetscReal weights[], Mat *sum, PetscBool *exact);

/* Checks an operator K and a norm M on its range, as arguments of a setter. Collective. */
PetscErrorCode BlvCheckFactors(const void *owner, Mat K, const char K_name[], Mat M, const char M_name[]);

/* A new reference to K^T M K: AIJ if both store their entries, else a shell. NULL is the identity, in and out. */
PetscErrorCode BlvGramCreate(Mat K, Mat M, Mat *gram);

#endif
