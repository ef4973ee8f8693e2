/* Shapes, and the part of a field that each rank owns. */
#include "io/io.h"
#include <petscdmda.h>

hsize_t BlvProduct(int axes, const hsize_t lengths[])
{
  hsize_t product = 1;

  for (int i = 0; i < axes; i++) product *= lengths[i];
  return product;
}

BlvText BlvTuple(int axes, const hsize_t values[])
{
  BlvText tuple = {"("};
  size_t end = 1;

  for (int i = 0; i < axes; i++)
    end += (size_t)snprintf(tuple.text + end, sizeof(tuple.text) - end, "%s%llu", i ? ", " : "",
                            (unsigned long long)values[i]);
  tuple.text[end] = ')';
  return tuple;
}

static void AddAxis(BlvBox *box, PetscInt64 length, PetscInt64 start, PetscInt64 count)
{
  box->shape[box->axes] = (hsize_t)length;
  box->start[box->axes] = (hsize_t)start;
  box->count[box->axes++] = (hsize_t)count;
}

PetscErrorCode BlvBoxFromShape(PetscInt axes, const PetscInt64 shape[], BlvBox *box)
{
  PetscFunctionBegin;
  box->axes = 0;
  BlvCheck(axes >= 0 && axes <= BILEVEL_MAX_AXES, PETSC_ERR_ARG_OUTOFRANGE,
           "Argument axes is %" PetscInt_FMT "; it must be from 0 to %d", axes, BILEVEL_MAX_AXES);
  if (axes) BlvCheckPointer(shape);
  for (PetscInt i = 0; i < axes; i++) {
    BlvCheck(shape[i] >= 0, PETSC_ERR_ARG_OUTOFRANGE, "shape[%" PetscInt_FMT "] is %lld; it must not be negative", i,
             (long long)shape[i]);
    AddAxis(box, shape[i], 0, shape[i]);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A rank's entries of a DMDA vector are its box of the grid in C order, so they need no reordering. */
static PetscErrorCode BoxFromGrid(DM grid, BlvBox *box)
{
  DMDALocalInfo info;

  PetscFunctionBegin;
  PetscCall(DMDAGetLocalInfo(grid, &info));
  if (info.dim > 2) AddAxis(box, info.mz, info.zs, info.zm);
  if (info.dim > 1) AddAxis(box, info.my, info.ys, info.ym);
  AddAxis(box, info.mx, info.xs, info.xm);
  if (info.dof > 1) AddAxis(box, info.dof, 0, info.dof);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvBoxFromVec(Vec field, BlvBox *box)
{
  PetscInt size, first, end;
  PetscBool on_grid = PETSC_FALSE;
  DM dm;

  PetscFunctionBegin;
  box->axes = 0;
  PetscCall(VecGetSize(field, &size));
  PetscCall(VecGetOwnershipRange(field, &first, &end));
  PetscCall(VecGetDM(field, &dm));
  if (dm) PetscCall(PetscObjectTypeCompare((PetscObject)dm, DMDA, &on_grid));
  if (on_grid) PetscCall(BoxFromGrid(dm, box));
  else AddAxis(box, size, first, end - first);
  BlvCheck(BlvProduct(box->axes, box->count) == (hsize_t)(end - first), PETSC_ERR_ARG_WRONG,
           "A field must be a global vector of its DMDA, with no ghost points");
  PetscFunctionReturn(PETSC_SUCCESS);
}

herr_t BlvBoxSelect(const BlvBox *box, hid_t dataset, hid_t *in_file, hid_t *in_memory)
{
  *in_file = H5Dget_space(dataset);
  *in_memory = H5Screate_simple(box->axes, box->count, NULL);
  if (*in_file < 0 || *in_memory < 0) return -1;
  if (!box->axes) return 0;
  if (!BlvProduct(box->axes, box->count)) return H5Sselect_none(*in_file);
  return H5Sselect_hyperslab(*in_file, H5S_SELECT_SET, box->start, NULL, box->count, NULL);
}
