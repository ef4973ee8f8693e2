/* The state equation -div(k(u) grad y) = f with zero boundary values, and its derivatives. */
#ifndef BILINEAR_DIFFUSION_H
#define BILINEAR_DIFFUSION_H

#include "coefficient.h"
#include "mesh.h"

/* Gives a state its callbacks. `load` holds the integrals of f times the hat functions; the boundary's are not used. */
PetscErrorCode DiffusionSetEquation(BilevelState state, const Grid *grid, const Coefficient *coefficient, Vec load);

/* Computes the load for which y is the state of u. It is zero on the boundary, as y must be. */
PetscErrorCode DiffusionComputeLoad(const Grid *grid, const Coefficient *coefficient, Vec y, Vec u, Vec load);

#endif
