/* Dense solutions of a toy, which use nothing of the library. What cannot be computed is NaN. */
#ifndef TESTS_REFERENCE_H
#define TESTS_REFERENCE_H

#include "formulas.h"

/* The cost of an inversion as a function of the control alone, at one control. */
typedef struct {
  Dense state, control, multiplier;
  double cost;
  Dense gradient, hessian;
  Dense free; /* 0 where a bound holds the control, else 1 */
} ReferencePoint;

ReferencePoint ReferenceAt(const Toy *toy, int sample, const PetscReal weights[], Dense control);
ReferencePoint ReferenceInvert(const Toy *toy, int sample, const PetscReal weights[]);

/* One sample's loss, and the training loss. Each writes its gradient in the weights unless that is NULL. */
double ReferenceSampleLoss(const Toy *toy, int sample, const PetscReal weights[], PetscReal gradient[]);
double ReferenceLoss(const Toy *toy, const PetscReal weights[], PetscReal gradient[]);

#endif
