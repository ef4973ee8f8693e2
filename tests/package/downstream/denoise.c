/* A plugin from outside the tree: y = u, with the penalty |u|^2 / 2. */
#include <bilevel.h>

#ifdef NEXT_MAJOR_VERSION
#undef BILEVEL_VERSION_MAJOR
#define BILEVEL_VERSION_MAJOR 99
#endif

static PetscErrorCode Build(BilevelModel model)
{
  MPI_Comm comm = PetscObjectComm((PetscObject)model);
  BilevelState state;
  BilevelPenalties penalties;
  BilevelProblem problem;
  Vec truth;

  PetscFunctionBeginUser;
  PetscCall(VecCreateMPI(comm, PETSC_DECIDE, 50, &truth));
  PetscCall(VecSet(truth, 1));
  PetscCall(BilevelStateCreate(comm, &state));
  PetscCall(BilevelStateSetLayout(state, truth, truth));
  PetscCall(BilevelStateSetLinear(state, NULL, NULL, NULL));
  PetscCall(BilevelPenaltiesCreate(comm, &penalties));
  PetscCall(BilevelPenaltiesAddQuadratic(penalties, "size", NULL, NULL));
  PetscCall(BilevelProblemCreate(state, penalties, &problem));
  PetscCall(BilevelModelSetProblem(model, problem));
  PetscCall(BilevelModelSetExample(model, truth));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  PetscCall(BilevelStateDestroy(&state));
  PetscCall(VecDestroy(&truth));
  PetscFunctionReturn(0);
}

BILEVEL_PLUGIN("denoise", Build)
