/* A y = B u, observed as C y, with the penalties 1/2 |K u|^2, all from the data file. The norms are Euclid's. */
#include "common/options.h"

#include <string.h>

typedef struct {
  BilevelModel model;
  BilevelFile file;
  const char *path;
  Mat A, B, C, K;              /* NULL for the identity; K is the one that was read last */
  PetscInt states, controls;   /* -1 until a matrix has fixed them */
  char origin[2][OPTION_TEXT]; /* the matrix that did */
  PetscInt stored;             /* the number of members of /K */
  char **names;
  BilevelPenalties penalties;
  BilevelState state;
  BilevelProblem problem;
} Parts;

typedef enum { STATES, CONTROLS } Space;

/* The first matrix that acts on a space fixes its size, and the others must agree. Without B the spaces are one. */
static PetscErrorCode MatchSize(Parts *parts, Space space, const char name[], const char what[], PetscInt size)
{
  const Space own = parts->B ? space : STATES;
  PetscInt *known = own == STATES ? &parts->states : &parts->controls;

  PetscFunctionBeginUser;
  Require(size > 0, "%s: %s has no %s", parts->path, name, what);
  if (*known < 0) {
    *known = size;
    PetscCall(PetscSNPrintf(parts->origin[own], sizeof parts->origin[own], "%s of %s", what, name));
  }
  Require(size == *known,
          "%s: %s has %" PetscInt_FMT " %s, but must have %" PetscInt_FMT ": one for each %s, like the %s", parts->path,
          name, size, what, *known, space == STATES ? "state" : "control", parts->origin[own]);
  PetscFunctionReturn(0);
}

static PetscErrorCode MatchRows(Parts *parts, const char name[], Mat matrix)
{
  PetscInt rows;

  PetscFunctionBeginUser;
  if (!matrix) PetscFunctionReturn(0);
  PetscCall(MatGetSize(matrix, &rows, NULL));
  PetscCall(MatchSize(parts, STATES, name, "rows", rows));
  PetscFunctionReturn(0);
}

static PetscErrorCode MatchColumns(Parts *parts, Space space, const char name[], Mat matrix)
{
  PetscInt rows, columns;

  PetscFunctionBeginUser;
  if (!matrix) PetscFunctionReturn(0);
  PetscCall(MatGetSize(matrix, &rows, &columns));
  Require(rows > 0, "%s: %s has no rows", parts->path, name);
  PetscCall(MatchSize(parts, space, name, "columns", columns));
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadOptional(const Parts *parts, const char name[], Mat *matrix)
{
  PetscBool has;

  PetscFunctionBeginUser;
  PetscCall(BilevelFileHas(parts->file, name, &has));
  if (has) PetscCall(BilevelFileReadMat(parts->file, name, matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadOperators(Parts *parts)
{
  PetscFunctionBeginUser;
  PetscCall(ReadOptional(parts, "/A", &parts->A));
  PetscCall(ReadOptional(parts, "/B", &parts->B));
  PetscCall(ReadOptional(parts, "/C", &parts->C));
  PetscCall(MatchRows(parts, "/A", parts->A));
  PetscCall(MatchColumns(parts, STATES, "/A", parts->A));
  PetscCall(MatchRows(parts, "/B", parts->B));
  PetscCall(MatchColumns(parts, CONTROLS, "/B", parts->B));
  PetscCall(MatchColumns(parts, STATES, "/C", parts->C));
  PetscFunctionReturn(0);
}

static PetscErrorCode CheckStored(const Parts *parts, const char name[])
{
  char offered[256] = "";

  PetscFunctionBeginUser;
  for (PetscInt i = 0; i < parts->stored; i++) {
    if (!strcmp(name, parts->names[i])) PetscFunctionReturn(0);
    if (i > 0) PetscCall(PetscStrlcat(offered, ", ", sizeof offered));
    PetscCall(PetscStrlcat(offered, parts->names[i], sizeof offered));
  }
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_USER_INPUT, "-penalties: unknown penalty \"%s\"; /K in %s has %s", name,
          parts->path, offered);
}

static PetscErrorCode AddPenalty(Parts *parts, const char name[])
{
  char dataset[OPTION_TEXT];

  PetscFunctionBeginUser;
  PetscCall(CheckStored(parts, name));
  PetscCall(PetscSNPrintf(dataset, sizeof dataset, "/K/%s", name));
  PetscCall(MatDestroy(&parts->K));
  PetscCall(BilevelFileReadMat(parts->file, dataset, &parts->K));
  PetscCall(MatchColumns(parts, CONTROLS, dataset, parts->K));
  PetscCall(BilevelPenaltiesAddQuadratic(parts->penalties, name, parts->K, NULL));
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadPenalties(Parts *parts, Option *chosen)
{
  PetscBool has;
  PetscInt count;

  PetscFunctionBeginUser;
  PetscCall(BilevelFileHas(parts->file, "/K", &has));
  if (has) PetscCall(BilevelFileList(parts->file, "/K", &parts->stored, &parts->names));
  Require(parts->stored > 0, "%s has no penalty: store each one's operator as /K/<name>", parts->path);
  count = parts->stored;
  if (chosen->given) PetscCall(OptionSplitNames(chosen, &count));
  PetscCall(BilevelPenaltiesCreate(PetscObjectComm((PetscObject)parts->model), &parts->penalties));
  for (PetscInt i = 0; i < count; i++)
    PetscCall(AddPenalty(parts, chosen->given ? OptionName(chosen, i) : parts->names[i]));
  PetscFunctionReturn(0);
}

/* Whether each diagonal entry is at least the sum of the magnitudes beside it, up to rounding. */
static PetscErrorCode IsDominant(Mat A, PetscBool *dominant)
{
  PetscInt first, end;
  int all = 1;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt i = first; i < end && all; i++) {
    const PetscScalar *values;
    const PetscInt *columns;
    PetscReal diagonal = 0, beside = 0;
    PetscInt count;

    PetscCall(MatGetRow(A, i, &count, &columns, &values));
    for (PetscInt j = 0; j < count; j++) {
      if (columns[j] == i) diagonal = values[j];
      else beside += PetscAbsScalar(values[j]);
    }
    PetscCall(MatRestoreRow(A, i, &count, &columns, &values));
    all = diagonal > 0 && diagonal >= beside * (1 - 8 * PETSC_MACHINE_EPSILON);
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &all, 1, MPI_INT, MPI_MIN, PetscObjectComm((PetscObject)A)));
  *dominant = all ? PETSC_TRUE : PETSC_FALSE;
  PetscFunctionReturn(0);
}

/* By Gershgorin's theorem, a symmetric and diagonally dominant A is positive definite unless it is singular. */
static PetscErrorCode DeclareDefinite(BilevelState state, Mat A)
{
  PetscBool dominant = PETSC_FALSE, symmetric;
  Mat transpose;

  PetscFunctionBeginUser;
  PetscCall(IsDominant(A, &dominant));
  if (!dominant) PetscFunctionReturn(0);
  PetscCall(MatTranspose(A, MAT_INITIAL_MATRIX, &transpose));
  PetscCall(MatEqual(A, transpose, &symmetric));
  PetscCall(MatDestroy(&transpose));
  if (symmetric) PetscCall(BilevelStateDeclare(state, BILEVEL_FACT_SPD));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateState(Parts *parts)
{
  Vec y, u;

  PetscFunctionBeginUser;
  PetscCall(OptionsCreateState(parts->model, &parts->state));
  PetscCall(MatCreateVecs(parts->K, &u, NULL));
  if (parts->B) PetscCall(MatCreateVecs(parts->B, NULL, &y));
  else PetscCall(VecDuplicate(u, &y));
  PetscCall(BilevelStateSetLayout(parts->state, y, u));
  PetscCall(VecDestroy(&y));
  PetscCall(VecDestroy(&u));
  PetscCall(BilevelStateSetLinear(parts->state, parts->A, parts->B, NULL));
  if (parts->A) PetscCall(DeclareDefinite(parts->state, parts->A));
  PetscFunctionReturn(0);
}

static PetscErrorCode BuildFrom(Parts *parts)
{
  Option chosen = {"-penalties", "Names in the data file's group /K; by default all, in alphabetical order", "",
                   PETSC_FALSE};

  PetscFunctionBeginUser;
  PetscCall(OptionsRead(parts->model, 1, (Option *[]){&chosen}));
  PetscCall(BilevelModelGetFile(parts->model, &parts->file));
  Require(parts->file, "The matrix model needs a data file (-data) with /K/<name> and any of /A, /B and /C");
  PetscCall(BilevelFileGetPath(parts->file, &parts->path));
  PetscCall(ReadOperators(parts));
  PetscCall(ReadPenalties(parts, &chosen));
  PetscCall(CreateState(parts));
  PetscCall(BilevelProblemCreate(parts->state, parts->penalties, &parts->problem));
  PetscCall(BilevelProblemSetObservation(parts->problem, BILEVEL_ANY_SAMPLE, parts->C, NULL));
  PetscCall(BilevelModelSetProblem(parts->model, parts->problem));
  PetscFunctionReturn(0);
}

static PetscErrorCode Build(BilevelModel model)
{
  Parts parts = {.model = model, .states = -1, .controls = -1};
  PetscErrorCode code;

  PetscFunctionBeginUser;
  code = BuildFrom(&parts);
  PetscCall(BilevelProblemDestroy(&parts.problem));
  PetscCall(BilevelStateDestroy(&parts.state));
  PetscCall(BilevelPenaltiesDestroy(&parts.penalties));
  PetscCall(PetscStrNArrayDestroy(parts.stored, &parts.names));
  PetscCall(MatDestroy(&parts.A));
  PetscCall(MatDestroy(&parts.B));
  PetscCall(MatDestroy(&parts.C));
  PetscCall(MatDestroy(&parts.K));
  PetscCall(code);
  PetscFunctionReturn(0);
}

BILEVEL_PLUGIN("matrix", Build)
