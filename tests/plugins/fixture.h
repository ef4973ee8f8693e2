/* A plugin's model with an options database of its own, and small data files for it. */
#ifndef TESTS_PLUGINS_FIXTURE_H
#define TESTS_PLUGINS_FIXTURE_H

#include <bilevel.h>
#include <petscdmda.h>
#include "support/harness.h"

typedef struct {
  const char *name; /* NULL ends a list */
  PetscInt axes;
  PetscInt64 shape[4];
  const PetscReal *values; /* NULL for a positive field with no symmetry */
} Dataset;

typedef struct {
  PetscOptions options;
  BilevelFile file;
  BilevelModel model;
  BilevelProblem problem;
  BilevelState state;
  Vec truth; /* the example, or the file's first */
} Fixture;

/* Writes the data file that FixtureOpen() reads. */
PetscErrorCode FixtureWrite(MPI_Comm comm, const Dataset datasets[]);

/* Builds a model, with or without the data file. Close it even if this fails. */
PetscErrorCode FixtureOpen(MPI_Comm comm, const char type[], const char options[], PetscBool file, Fixture *fixture);

/* Adds the truth as a sample, measured once. */
PetscErrorCode FixtureAddSample(const Fixture *fixture, PetscReal noise);

PetscErrorCode FixtureClose(Fixture *fixture);

/* Twelve sensors in (-1, 1)^2, some on the boundary, and a truth of 9 x 11 points. */
extern const Dataset sensor_data[];

#endif
