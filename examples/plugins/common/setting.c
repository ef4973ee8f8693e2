#include "setting.h"

PetscErrorCode SettingRead(BilevelModel model, GridKind kind, Setting *setting)
{
  PetscFunctionBeginUser;
  PetscCall(GridReadExtent(model, kind, &setting->grid));
  PetscCall(PenaltyListRead(model, &setting->grid, &setting->penalties));
  PetscCall(SensorsRead(model, &setting->grid, &setting->sensors));
  PetscCall(GridSetUp(PetscObjectComm((PetscObject)model), &setting->grid));
  PetscFunctionReturn(0);
}

PetscErrorCode SettingClear(Setting *setting)
{
  PetscFunctionBeginUser;
  PetscCall(SensorsClear(&setting->sensors));
  PetscCall(GridClear(&setting->grid));
  PetscFunctionReturn(0);
}

PetscErrorCode SettingCreateState(BilevelModel model, const Grid *grid, BilevelState *state)
{
  Vec zero;

  PetscFunctionBeginUser;
  PetscCall(OptionsCreateState(model, state));
  PetscCall(DMCreateGlobalVector(grid->dm, &zero));
  PetscCall(BilevelStateSetLayout(*state, zero, zero));
  PetscCall(VecDestroy(&zero));
  PetscCall(BilevelStateDeclare(*state, BILEVEL_FACT_SPD));
  PetscFunctionReturn(0);
}

PetscErrorCode SettingCreateProblem(const Setting *setting, const Grid *grid, BilevelState state, Mat mass,
                                    BilevelProblem *problem)
{
  BilevelPenalties penalties;
  Mat sensors = NULL;

  PetscFunctionBeginUser;
  PetscCall(PenaltyListCreate(&setting->penalties, grid, mass, &penalties));
  PetscCall(BilevelProblemCreate(state, penalties, problem));
  PetscCall(BilevelPenaltiesDestroy(&penalties));
  if (setting->sensors.count) PetscCall(SensorsCreateMatrix(&setting->sensors, grid, &sensors));
  PetscCall(BilevelProblemSetObservation(*problem, BILEVEL_ANY_SAMPLE, sensors, sensors ? NULL : mass));
  PetscCall(MatDestroy(&sensors));
  PetscCall(BilevelProblemSetLossNorm(*problem, BILEVEL_ANY_SAMPLE, mass));
  PetscFunctionReturn(0);
}
