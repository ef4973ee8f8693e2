/* What the grid plugins share: everything about a problem but its state equation. */
#ifndef PLUGINS_SETTING_H
#define PLUGINS_SETTING_H

#include "penalties.h"
#include "sensors.h"

typedef struct {
  Grid grid;
  PenaltyList penalties;
  Sensors sensors;
} Setting;

/* Reads the options and the data file, and sets up the grid. Clear the zeroed setting even if this fails. */
PetscErrorCode SettingRead(BilevelModel model, GridKind kind, Setting *setting);

PetscErrorCode SettingClear(Setting *setting);

/* Creates a state equation with y and u on the grid, whose e_y is symmetric and positive definite. */
PetscErrorCode SettingCreateState(BilevelModel model, const Grid *grid, BilevelState *state);

/* Creates the problem on the setting's grid or a coarser one. The loss is in the norm of `mass`, and so is the misfit,
   except that sensors have Euclid's. */
PetscErrorCode SettingCreateProblem(const Setting *setting, const Grid *grid, BilevelState state, Mat mass,
                                    BilevelProblem *problem);

#endif
