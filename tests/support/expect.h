/* Calls of the library on a toy, with what is expected of their results. All are collective. */
#ifndef TESTS_EXPECT_H
#define TESTS_EXPECT_H

#include "harness.h"
#include "reference.h"

#define TIGHT "-bilevel_problem_rtol 1e-10 "

typedef struct {
  PetscReal weights[TOY_PENALTIES], loss, gradient[TOY_PENALTIES];
  PetscReal lower[TOY_PENALTIES], upper[TOY_PENALTIES];
  BilevelBound active[TOY_PENALTIES];
  BilevelReason reason;
  const char *detail;
} Learned;

BilevelReason ProblemReason(const Toy *toy);
double ProblemWork(const Toy *toy, BilevelWork work);
void ExpectConverged(const Toy *toy); /* the problem's latest solve */

/* Inverts a sample's data from a cold start. */
PetscErrorCode Invert(Toy *toy, int sample, const PetscReal weights[], Dense *control);

/* Fills in the state, control and multiplier of an inversion. */
PetscErrorCode GetSolution(const Toy *toy, int sample, ReferencePoint *solution);

/* The loss, its gradient and each training sample's solution are the dense ones. */
PetscErrorCode ExpectDenseEvaluation(Toy *toy, const PetscReal weights[], double rtol);

/* Solves and collects the result, which must be the same on all ranks. */
PetscErrorCode Learn(Toy *toy, Learned *result);

/* The run converged, its loss is the dense one, and no walk downhill along one weight gains the fraction `slack`. */
void ExpectOptimal(const Toy *toy, const Learned *result, double slack);

/* Creates a toy, learns, expects an optimum and destroys the toy. */
PetscErrorCode LearnOptimum(MPI_Comm comm, ToySpec spec, Learned *result);

#endif
