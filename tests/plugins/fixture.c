#include "fixture.h"

#define PATH "data.h5"

static const PetscReal sensors[] = {-0.8, -0.7, 0.1, -0.9, 0.75, -0.4, -0.35, 0.2, 0.95, 0.9,  0.3,  0.45,
                                    -1,   0.3,  0.5, 1,    -0.6, 0.65, 0,     0,   0.55, 0.05, -0.2, -0.45};
const Dataset sensor_data[] = {{"truth", 2, {9, 11}, NULL}, {"sensors", 2, {12, 2}, sensors}, {NULL, 0, {0}, NULL}};

static PetscErrorCode WriteDataset(BilevelFile file, const Dataset *dataset)
{
  const PetscInt64 width = dataset->axes ? dataset->shape[dataset->axes - 1] : 1;
  PetscInt64 count = 1;
  PetscReal *values;

  PetscFunctionBeginUser;
  for (PetscInt a = 0; a < dataset->axes; a++) count *= dataset->shape[a];
  PetscCall(PetscMalloc1(count, &values));
  for (PetscInt64 i = 0; i < count; i++) {
    const PetscInt64 column = i % width, line = i / width;

    values[i] =
        dataset->values ? dataset->values[i] : 1 + 0.5 * PetscSinReal(0.5 * (double)column + 0.3 * (double)line);
  }
  PetscCall(BilevelFileWriteReals(file, dataset->name, dataset->axes, dataset->shape, values));
  PetscCall(PetscFree(values));
  PetscFunctionReturn(0);
}

PetscErrorCode FixtureWrite(MPI_Comm comm, const Dataset datasets[])
{
  BilevelFile file;

  PetscFunctionBeginUser;
  PetscCall(BilevelFileCreate(comm, PATH, &file));
  for (const Dataset *dataset = datasets; dataset->name; dataset++) PetscCall(WriteDataset(file, dataset));
  PetscCall(BilevelFileCommit(file));
  PetscCall(BilevelFileDestroy(&file));
  PetscFunctionReturn(0);
}

static PetscErrorCode GetTruth(Fixture *fixture)
{
  PetscBool stored = PETSC_FALSE;
  Vec example;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreateVecs(fixture->state, NULL, &fixture->truth));
  PetscCall(BilevelModelGetExample(fixture->model, &example));
  if (example) PetscCall(VecCopy(example, fixture->truth));
  if (fixture->file) PetscCall(BilevelFileHas(fixture->file, "truth", &stored));
  if (stored) PetscCall(BilevelFileReadVec(fixture->file, "truth", 0, fixture->truth));
  PetscFunctionReturn(0);
}

PetscErrorCode FixtureOpen(MPI_Comm comm, const char type[], const char options[], PetscBool file, Fixture *fixture)
{
  PetscFunctionBeginUser;
  TestContext("%s %s", type, options);
  *fixture = (Fixture){0};
  PetscCall(PetscOptionsCreate(&fixture->options));
  PetscCall(PetscOptionsInsertString(fixture->options, options));
  PetscCall(BilevelModelCreate(comm, &fixture->model));
  PetscCall(PetscObjectSetOptions((PetscObject)fixture->model, fixture->options));
  PetscCall(BilevelModelSetType(fixture->model, type));
  if (file) PetscCall(BilevelFileOpen(comm, PATH, &fixture->file));
  PetscCall(BilevelModelSetFile(fixture->model, fixture->file));
  PetscCall(BilevelModelSetUp(fixture->model));
  PetscCall(BilevelModelGetProblem(fixture->model, &fixture->problem));
  PetscCall(BilevelProblemSetFromOptions(fixture->problem));
  PetscCall(BilevelProblemGetState(fixture->problem, &fixture->state));
  PetscCall(GetTruth(fixture));
  PetscFunctionReturn(0);
}

PetscErrorCode FixtureAddSample(const Fixture *fixture, PetscReal noise)
{
  Vec *observations;

  PetscFunctionBeginUser;
  PetscCall(BilevelModelSimulate(fixture->model, fixture->truth, noise, 7, 0, 1, &observations));
  PetscCall(BilevelProblemAddSample(fixture->problem, fixture->truth, 1, observations));
  PetscCall(VecDestroyVecs(1, &observations));
  PetscFunctionReturn(0);
}

PetscErrorCode FixtureClose(Fixture *fixture)
{
  PetscFunctionBeginUser;
  PetscCall(VecDestroy(&fixture->truth));
  PetscCall(BilevelModelDestroy(&fixture->model));
  PetscCall(BilevelFileDestroy(&fixture->file));
  if (fixture->options) PetscCall(PetscOptionsDestroy(&fixture->options));
  PetscFunctionReturn(0);
}
