/* The code of a toy that the library calls, with its planted faults. Every context is the toy. */
#ifndef TESTS_CALLBACKS_H
#define TESTS_CALLBACKS_H

#include "toy.h"

BilevelStateResidualFn ToyResidualCallback;
BilevelStateJacobianFn ToyStateJacobianCallback, ToyControlJacobianCallback;
BilevelStateHessianFn ToyYYCallback, ToyYUCallback, ToyUUCallback;
BilevelFunctionFn ToyPenaltyCallback, ToyMisfitCallback, ToyLossCallback;
BilevelFunctionHessianFn ToyPenaltyHessianCallback, ToyMisfitHessianCallback, ToyLossHessianCallback;

/* A shell with a copy of A. Its product is the given site, and its transposed product the next. */
PetscErrorCode ToyCreateShell(Toy *toy, Dense A, ToySite site, Mat *shell);

#endif
