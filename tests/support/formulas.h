/* The toy's functions and their derivatives, which its callbacks and its dense references share. */
#ifndef TESTS_FORMULAS_H
#define TESTS_FORMULAS_H

#include "toy.h"

/* A scalar function at one point. */
typedef struct {
  double value;
  Dense gradient, hessian;
} Expansion;

Dense ToyResidual(const Toy *toy, Dense y, Dense u);
Dense ToyStateJacobian(const Toy *toy, Dense y, Dense u);
Dense ToyControlJacobian(const Toy *toy, Dense y, Dense u);
Dense ToyBlock(const Toy *toy, BilevelBlock block, Dense y, Dense u, Dense multiplier);
Dense ToyState(const Toy *toy, Dense u); /* solves e(y, u) = 0; NaN if that fails */

Expansion ToyPenalty(const Toy *toy, int index, Dense u);
Expansion ToyMisfit(const Toy *toy, Dense norm, Dense observed, Dense data);
Expansion ToyLoss(const Toy *toy, Dense norm, Dense u, Dense truth);

#endif
