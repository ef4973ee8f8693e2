/* The source problem -gamma Laplace y + y = u with zero boundary values, by finite differences on interior points.
   It is section 7.1 of Holler, Kunisch and Barnard. */
#include "common/rows.h"
#include "common/setting.h"

static void OperatorRow(PetscInt index, const void *ctx, Row *row)
{
  const Grid *grid = row->grid;
  const PetscReal gamma = *(const PetscReal *)ctx;
  const Point point = GridPoint(grid, index);
  PetscReal diagonal = 1;

  for (PetscInt a = 0; a < grid->dim; a++) {
    const PetscReal coupling = gamma / (grid->step[a] * grid->step[a]);

    RowAdd(row, PointMove(point, a, -1), -coupling);
    RowAdd(row, PointMove(point, a, 1), -coupling);
    diagonal += 2 * coupling;
  }
  RowAdd(row, point, diagonal);
}

static void MassRow(PetscInt index, PETSC_UNUSED const void *ctx, Row *row)
{
  RowAdd(row, GridPoint(row->grid, index), row->grid->volume);
}

/* The paper's control, 2.5 on a square and 2.5 (sin^2(2 pi x) + y^2) around it, carried to any dimension. */
static PetscReal ExampleControl(PetscInt dim, const PetscReal x[3])
{
  const PetscReal wave = PetscSinReal(2 * PETSC_PI * x[0]);

  for (PetscInt a = 0; a < dim; a++)
    if (PetscAbsReal(x[a] - 0.4) >= 0.3) return 2.5 * (wave * wave + x[1] * x[1] + x[2] * x[2]);
  return 2.5;
}

static PetscErrorCode SetExample(BilevelModel model, const Grid *grid)
{
  BilevelFile file;
  Vec truth;

  PetscFunctionBeginUser;
  PetscCall(BilevelModelGetFile(model, &file));
  if (file) PetscFunctionReturn(0);
  PetscCall(GridCreateField(grid, ExampleControl, &truth));
  PetscCall(BilevelModelSetExample(model, truth));
  PetscCall(VecDestroy(&truth));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetProblem(BilevelModel model, const Setting *setting, PetscReal gamma)
{
  const Grid *grid = &setting->grid;
  BilevelProblem problem;
  BilevelState state;
  Mat A, mass;

  PetscFunctionBeginUser;
  PetscCall(RowsCreateMatrix(grid, grid->count, OperatorRow, &gamma, &A));
  PetscCall(RowsCreateMatrix(grid, grid->count, MassRow, NULL, &mass));
  PetscCall(MatSetOption(mass, MAT_SYMMETRIC, PETSC_TRUE));
  PetscCall(SettingCreateState(model, grid, &state));
  PetscCall(BilevelStateSetLinear(state, A, NULL, NULL));
  PetscCall(SettingCreateProblem(setting, grid, state, mass, &problem));
  PetscCall(BilevelModelSetProblem(model, problem));
  PetscCall(BilevelProblemDestroy(&problem));
  PetscCall(BilevelStateDestroy(&state));
  PetscCall(MatDestroy(&mass));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(0);
}

static PetscErrorCode BuildFrom(BilevelModel model, Setting *setting)
{
  Option option = {"-gamma", "The diffusivity in -gamma Laplace y + y = u", "0.1", PETSC_FALSE};
  PetscReal gamma;

  PetscFunctionBeginUser;
  PetscCall(OptionsRead(model, 1, (Option *[]){&option}));
  PetscCall(OptionGetPositive(&option, &gamma));
  Require(gamma <= 1e60, "-gamma %s: the value must be at most 1e60", option.text);
  PetscCall(OptionRecord(model, &option, 1, &gamma));
  PetscCall(SettingRead(model, GRID_INTERIOR, setting));
  PetscCall(SetProblem(model, setting, gamma));
  PetscCall(SetExample(model, &setting->grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode Build(BilevelModel model)
{
  Setting setting = {0};
  PetscErrorCode code;

  PetscFunctionBeginUser;
  code = BuildFrom(model, &setting);
  PetscCall(SettingClear(&setting));
  PetscCall(code);
  PetscFunctionReturn(0);
}

BILEVEL_PLUGIN("linear", Build)
