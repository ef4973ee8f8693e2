/* The penalties of the grid plugins: l2, squared first and second derivatives, and smoothed total variation. */
#ifndef PLUGINS_PENALTIES_H
#define PLUGINS_PENALTIES_H

#include "grid.h"

typedef struct {
  const char *name;
  PetscInt order[3]; /* of the derivative along each axis */
} Penalty;

#define PENALTY_KINDS 11

typedef struct {
  PetscInt count;
  const Penalty *chosen[PENALTY_KINDS];
  PetscReal smoothing; /* of tv */
} PenaltyList;

/* Reads -penalties and -tv_smoothing, for a grid whose extent is known. */
PetscErrorCode PenaltyListRead(BilevelModel model, const Grid *grid, PenaltyList *list);

/* Discretises the penalties on a grid. `mass` gives l2. */
PetscErrorCode PenaltyListCreate(const PenaltyList *list, const Grid *grid, Mat mass, BilevelPenalties *penalties);

/* Adds tv, the integral of sqrt(|grad u|^2 + smoothing^2) - smoothing. */
PetscErrorCode VariationAdd(const Grid *grid, PetscReal smoothing, BilevelPenalties penalties);

#endif
