/* The inside of a BilevelModel. */
#ifndef BILEVEL_MODEL_PRIVATE_H
#define BILEVEL_MODEL_PRIVATE_H

#include <bilevel/model.h>
#include "io/io.h"

/* Names in the order in which they came, each with a text or a field where it has one. */
typedef struct {
  PetscInt count;
  char **names, **texts;
  Vec *fields;
} BlvTable;

struct _p_BilevelModel {
  PETSCHEADER(int);
  const char *type; /* in the plugin, which stays loaded */
  BilevelModelBuildFn *build;
  BilevelFile file;
  BilevelProblem problem;
  Vec example;
  PetscBool set_up;
  BlvTable parameters, inputs;
};

/* Argument checks: the handle, and that it has been set up. Local. */
PetscErrorCode BlvModelCheckSetUp(BilevelModel model);

#endif
