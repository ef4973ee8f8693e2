/* Model matrices, and checks of a solver on them. */
#ifndef TESTS_SOLVER_SYSTEMS_H
#define TESTS_SOLVER_SYSTEMS_H

#include <petscdmda.h>
#include "solver/solver.h"
#include "support/harness.h"

/* shift I + sum over the axes of weight D^T K D, plus upwind advection along x. */
typedef struct {
  PetscInt n[3];       /* points; zeros at the end lower the dimension */
  PetscInt components; /* 0 means 1 */
  PetscReal weight[3];
  PetscReal shift, wind;
  PetscReal contrast; /* K varies smoothly between exp(-contrast) and exp(contrast) */
  PetscBool free;     /* no boundary conditions, instead of zero values */
  PetscBool fourth;   /* D takes second differences, instead of first */
} Equation;

typedef struct {
  DM dm;
  Mat A;
  BlvSolver solver;
  PetscOptions options;
} System;

/* The solver reads the options, which have no prefix, from a database of its own; or from PETSc's if they are NULL. */
PetscErrorCode SystemCreate(MPI_Comm comm, Equation equation, const char options[], System *system);
PetscErrorCode SystemDestroy(System *system);
PetscErrorCode SystemFill(Equation equation, System *system);

/* Replaces the matrix, which it takes over, and drops the DM. */
PetscErrorCode SystemReplace(Mat A, System *system);

/* A shell that multiplies by A. Each product counts *fuse down, and fails on the last rank when it reaches zero. */
PetscErrorCode CreateShell(Mat A, int *fuse, PetscBool diagonal, Mat *shell);

/* [A, I; I, 0], with the unknowns interleaved. */
PetscErrorCode CreateSaddle(Mat A, Mat *saddle);

PetscErrorCode ExpectSetUp(System *system, BlvSolverRole role);

/* Expects a failure that has one of the words, on all ranks. */
void ExpectFailure(const char failure[], const char words[]);

/* Solves for n random right-hand sides at once, and expects each relative residual to be at most the tolerance. */
PetscErrorCode ExpectSolves(System *system, PetscBool transpose, PetscInt n, PetscReal tolerance);

/* Expects the solver's view to have one of the words. */
PetscErrorCode ExpectMethod(System *system, const char words[]);

/* The iterations in which CG, preconditioned by the solver, gains eight digits. */
PetscErrorCode CountOuterIterations(System *system, PetscInt *iterations);

#endif
