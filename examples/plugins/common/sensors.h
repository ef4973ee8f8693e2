/* Point measurements, interpolated from a grid. */
#ifndef PLUGINS_SENSORS_H
#define PLUGINS_SENSORS_H

#include "grid.h"

typedef struct {
  PetscInt count;         /* 0 if the whole state is observed */
  PetscReal *coordinates; /* [count][dim], x first */
} Sensors;

/* Reads /sensors, if there is a data file and it has them, for a grid whose extent is known. */
PetscErrorCode SensorsRead(BilevelModel model, const Grid *grid, Sensors *sensors);

/* Creates the observation operator. Its rows have PETSc's default partition, wherever the sensors lie. */
PetscErrorCode SensorsCreateMatrix(const Sensors *sensors, const Grid *grid, Mat *matrix);

PetscErrorCode SensorsClear(Sensors *sensors);

#endif
