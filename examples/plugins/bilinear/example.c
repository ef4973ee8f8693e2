#include "example.h"

static PetscReal Control(PETSC_UNUSED PetscInt dim, const PetscReal x[3])
{
  return hypot(x[0], x[1]) <= 0.5 ? 1 + x[1] * x[1] : 0.1 + x[0] * x[0];
}

static PetscReal State(PETSC_UNUSED PetscInt dim, const PetscReal x[3])
{
  return x[0] * x[0] * (x[0] * x[0] - 1) * (x[1] * x[1] - 1);
}

/* The source that is zero on the boundary and has this load. The mass matrix has a condition number below 4. */
static PetscErrorCode SolveForSource(const Grid *grid, Vec load, Vec source)
{
  KSPConvergedReason reason;
  Mat mass;
  KSP ksp;
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(MeshCreateInteriorMass(grid, &mass));
  PetscCall(KSPCreate(grid->comm, &ksp));
  PetscCall(KSPSetOperators(ksp, mass, mass));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(KSPSetTolerances(ksp, 1e-15, 0, PETSC_DEFAULT, 100));
  PetscCall(KSPSolve(ksp, load, source));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&mass));
  PetscCheck(reason > 0, PETSC_COMM_SELF, PETSC_ERR_NOT_CONVERGED, "The solve for the example's source ended with %s",
             KSPConvergedReasons[reason]);
  PetscFunctionReturn(0);
}

/* The coefficient jumps, so no function f has this state. The discrete load A(k(u)) y takes its place. */
PetscErrorCode ExampleSet(BilevelModel model, const Grid *grid, const Coefficient *coefficient, Vec source)
{
  Vec u, y, load;

  PetscFunctionBeginUser;
  PetscCall(GridCreateField(grid, Control, &u));
  PetscCall(GridCreateField(grid, State, &y));
  PetscCall(VecDuplicate(y, &load));
  PetscCall(DiffusionComputeLoad(grid, coefficient, y, u, load));
  PetscCall(SolveForSource(grid, load, source));
  PetscCall(BilevelModelSetExample(model, u));
  PetscCall(VecDestroy(&load));
  PetscCall(VecDestroy(&y));
  PetscCall(VecDestroy(&u));
  PetscFunctionReturn(0);
}
