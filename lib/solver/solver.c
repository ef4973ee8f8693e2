#include "solver/solver.h"

struct BlvSolver_ {
  KSP ksp;
  Mat entries;
  PetscBool from_options, configured;
  BlvSolverWork work;
};

PetscErrorCode BlvSolverCreate(MPI_Comm comm, BlvSolver *solver)
{
  PetscFunctionBegin;
  PetscCall(PetscNew(solver));
  PetscCall(KSPCreate(comm, &(*solver)->ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverDestroy(BlvSolver *solver)
{
  PetscFunctionBegin;
  if (!*solver) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPDestroy(&(*solver)->ksp));
  PetscCall(MatDestroy(&(*solver)->entries));
  PetscCall(PetscFree(*solver));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverView(BlvSolver solver, PetscViewer viewer)
{
  PetscFunctionBegin;
  if (solver->configured) PetscCall(KSPView(solver->ksp, viewer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverGetKSP(BlvSolver solver, KSP *ksp)
{
  PetscFunctionBegin;
  *ksp = solver->ksp;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverGetWork(BlvSolver solver, BlvSolverWork *work)
{
  PetscFunctionBegin;
  *work = solver->work;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverSetFromOptions(BlvSolver solver, const void *parent, const char suffix[])
{
  char prefix[BLV_TEXT];

  PetscFunctionBegin;
  PetscCall(BlvChildPrefix(parent, suffix, solver->ksp, prefix));
  PetscCall(KSPSetOptionsPrefix(solver->ksp, prefix));
  solver->from_options = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Configure(BlvSolver solver, BlvSolverRole role, PetscBool direct)
{
  PetscBool spd = role == BLV_SOLVER_SPD || role == BLV_SOLVER_PRECONDITIONER;
  PetscMPIInt size;
  PC pc;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(BlvComm(solver->ksp), &size));
  PetscCall(KSPGetPC(solver->ksp, &pc));
  PetscCall(KSPSetType(solver->ksp, direct || role == BLV_SOLVER_PRECONDITIONER ? KSPPREONLY : KSPGMRES));
  PetscCall(KSPSetTolerances(solver->ksp, 1e-10, 0, PETSC_DEFAULT, 10000));
  PetscCall(PCSetType(pc, !solver->entries ? PCNONE : spd ? PCCHOLESKY : PCLU));
  PetscCall(PCFactorSetMatSolverType(pc, spd && size == 1 ? MATSOLVERPETSC : MATSOLVERMUMPS));
  if (spd && size == 1) PetscCall(PCFactorSetMatOrderingType(pc, MATORDERINGND));
  if (solver->entries && role == BLV_SOLVER_SADDLE) {
    Mat factor;

    PetscCall(PCFactorSetUpMatSolverType(pc));
    PetscCall(PCFactorGetMatrix(pc, &factor));
    PetscCall(MatMumpsSetIcntl(factor, 14, 300));
  }
  if (solver->from_options) PetscCall(KSPSetFromOptions(solver->ksp));
  solver->configured = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverSetUp(BlvSolver solver, BlvSolverRole role, Mat A, Mat P, DM dm, const char **failure)
{
  KSPConvergedReason reason;
  PetscBool has, failed;

  PetscFunctionBegin;
  (void)dm;
  if (!P) P = A;
  PetscCall(BlvMatHasEntries(P, &has));
  PetscCall(MatDestroy(&solver->entries));
  if (has) PetscCall(MatConvert(P, MATAIJ, MAT_INITIAL_MATRIX, &solver->entries));
  PetscCall(KSPSetOperators(solver->ksp, A, has ? solver->entries : P));
  if (!solver->configured) PetscCall(Configure(solver, role, has && A == P));
  PetscCall(KSPSetUp(solver->ksp));
  PetscCall(KSPGetConvergedReason(solver->ksp, &reason));
  PetscCall(BlvAny(BlvComm(solver->ksp), reason < 0, &failed));
  solver->work.factorizations++;
  *failure = failed ? "has a zero pivot" : NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvSolverSolve(BlvSolver solver, PetscBool transpose, PetscInt n, const Vec b[], Vec x[],
                              const char **failure)
{
  PetscFunctionBegin;
  *failure = NULL;
  for (PetscInt i = 0; i < n && !*failure; i++) {
    KSPConvergedReason reason;
    PetscBool failed, finite;
    PetscInt iterations;

    PetscCall((transpose ? KSPSolveTranspose : KSPSolve)(solver->ksp, b[i], x[i]));
    PetscCall(KSPGetConvergedReason(solver->ksp, &reason));
    PetscCall(KSPGetIterationNumber(solver->ksp, &iterations));
    PetscCall(BlvAny(BlvComm(solver->ksp), reason < 0, &failed));
    PetscCall(BlvVecIsFinite(x[i], &finite));
    solver->work.solves++;
    solver->work.iterations += iterations;
    if (failed || !finite) *failure = "could not be solved with";
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
