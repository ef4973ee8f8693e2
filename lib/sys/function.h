/* A user's scalar function with its derivatives: a penalty, a misfit or a loss. */
#ifndef BILEVEL_FUNCTION_H
#define BILEVEL_FUNCTION_H

#include "sys/internal.h"

typedef struct {
  BilevelFunctionFn *evaluate; /* NULL where the term is quadratic */
  BilevelFunctionHessianFn *fill;
  Mat hessian;
  void *ctx;
} BlvFunction;

/* Checks a setter's arguments and keeps them. */
PetscErrorCode BlvFunctionSet(BlvFunction *function, const void *owner, BilevelFunctionFn *evaluate, Mat hessian,
                              BilevelFunctionHessianFn *fill, void *ctx);

/* The value, and the gradient unless it is NULL. A NaN or Inf on any rank fails the outcome on all. */
PetscErrorCode BlvFunctionEvaluate(const BlvFunction *function, const char name[], Vec x, PetscInt n, const Vec data[],
                                   PetscReal *value, Vec gradient, BlvOutcome *outcome);

/* Fills the Hessian at x. */
PetscErrorCode BlvFunctionCurve(const BlvFunction *function, const char name[], Vec x, PetscInt n, const Vec data[],
                                BlvOutcome *outcome);

/* Checks a matrix that a callback has just filled: unassembled is an error, NaN or Inf a failed outcome. */
PetscErrorCode BlvCheckFilled(Mat matrix, const char name[], BlvOutcome *outcome);

#endif
