/* The example of section 7.2 of Holler, Kunisch and Barnard. */
#ifndef BILINEAR_EXAMPLE_H
#define BILINEAR_EXAMPLE_H

#include "diffusion.h"

/* Hands the model the published control, and computes the nodal source for which the published state is exact. */
PetscErrorCode ExampleSet(BilevelModel model, const Grid *grid, const Coefficient *coefficient, Vec source);

#endif
