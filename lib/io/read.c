/* Finding datasets, and reading numbers from them. */
#include "io/io.h"

static const char *WithoutRoot(const char name[])
{
  return name + strspn(name, "/");
}

/* H5Lexists() fails, rather than says no, where a group on the path is missing. */
static PetscErrorCode Exists(BilevelFile file, const char name[], PetscBool *exists)
{
  char path[PETSC_MAX_PATH_LEN];
  htri_t found = 1;

  PetscFunctionBegin;
  PetscCall(PetscStrncpy(path, WithoutRoot(name), sizeof(path)));
  for (size_t end = 0; path[end] && found > 0;) {
    char next;

    end += 1 + strcspn(path + end + 1, "/");
    next = path[end];
    path[end] = '\0';
    found = H5Lexists(file->id, path, H5P_DEFAULT);
    if (found > 0 && next && H5Iget_type(BlvFileHold(file, H5Oopen(file->id, path, H5P_DEFAULT))) == H5I_DATASET)
      found = 0;
    path[end] = next;
  }
  BlvCheck(found >= 0, PETSC_ERR_FILE_READ, "%s: is damaged on the way to /%s", file->path, WithoutRoot(name));
  *exists = found ? PETSC_TRUE : PETSC_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileHas(BilevelFile file, const char name[], PetscBool *has)
{
  PetscFunctionBegin;
  PetscCall(BlvFileCheckReading(file, name));
  BlvCheckPointer(has);
  BlvFileCall(file, Exists(file, name, has));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvFileOpenObject(BilevelFile file, const char name[], hid_t *object)
{
  PetscBool exists = PETSC_FALSE;

  PetscFunctionBegin;
  PetscCall(Exists(file, name, &exists));
  BlvCheck(exists, PETSC_ERR_FILE_UNEXPECTED, "%s: /%s is missing", file->path, WithoutRoot(name));
  *object = BlvFileHold(file, H5Oopen(file->id, name[0] ? name : "/", H5P_DEFAULT));
  BlvCheck(*object >= 0, PETSC_ERR_FILE_READ, "%s: /%s is damaged, or is a link to nothing", file->path,
           WithoutRoot(name));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode OpenDataset(BilevelFile file, const char name[], hid_t *dataset, BlvBox *box)
{
  hid_t space;

  PetscFunctionBegin;
  PetscCall(BlvFileOpenObject(file, name, dataset));
  name = WithoutRoot(name);
  BlvCheck(H5Iget_type(*dataset) == H5I_DATASET, PETSC_ERR_FILE_UNEXPECTED, "%s: /%s is a group, not a dataset",
           file->path, name);
  space = BlvFileHold(file, H5Dget_space(*dataset));
  *box = (BlvBox){.axes = H5Sget_simple_extent_ndims(space)};
  BlvCheck(H5Sget_simple_extent_type(space) != H5S_NULL, PETSC_ERR_FILE_UNEXPECTED, "%s: /%s is empty", file->path,
           name);
  BlvCheck(box->axes >= 0 && box->axes <= BILEVEL_MAX_AXES, PETSC_ERR_FILE_UNEXPECTED,
           "%s: /%s has %d axes; at most %d are read", file->path, name, box->axes, BILEVEL_MAX_AXES);
  H5Sget_simple_extent_dims(space, box->shape, NULL);
  H5Sget_simple_extent_dims(space, box->count, NULL);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileGetShape(BilevelFile file, const char name[], PetscInt *axes,
                                   PetscInt64 shape[BILEVEL_MAX_AXES])
{
  BlvBox box = {0};
  hid_t dataset = H5I_INVALID_HID;

  PetscFunctionBegin;
  PetscCall(BlvFileCheckReading(file, name));
  BlvFileCall(file, OpenDataset(file, name, &dataset, &box));
  if (axes) *axes = box.axes;
  for (int i = 0; shape && i < box.axes; i++) shape[i] = (PetscInt64)box.shape[i];
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* h5py stores booleans as enumerations, and complex numbers as compounds. */
PetscErrorCode BlvFileOpenNumbers(BilevelFile file, const char name[], hid_t *dataset, BlvBox *box)
{
  H5T_class_t kind;

  PetscFunctionBegin;
  PetscCall(OpenDataset(file, name, dataset, box));
  kind = H5Tget_class(BlvFileHold(file, H5Dget_type(*dataset)));
  BlvCheck(kind != H5T_COMPOUND, PETSC_ERR_FILE_UNEXPECTED,
           "%s: /%s holds complex numbers or records; it must hold real numbers", file->path, WithoutRoot(name));
  BlvCheck(kind == H5T_FLOAT || kind == H5T_INTEGER || kind == H5T_ENUM, PETSC_ERR_FILE_UNEXPECTED,
           "%s: /%s holds %s; it must hold real numbers", file->path, WithoutRoot(name),
           kind == H5T_STRING ? "text" : "something else than numbers");
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ExplainFailedRead(BilevelFile file, const char name[], hid_t dataset)
{
  const hid_t properties = BlvFileHold(file, H5Dget_create_plist(dataset));

  PetscFunctionBegin;
  for (int i = 0; i < H5Pget_nfilters(properties); i++) {
    char label[32] = "";
    const H5Z_filter_t filter = H5Pget_filter2(properties, (unsigned)i, NULL, NULL, NULL, sizeof(label), label, NULL);

    BlvCheck(H5Zfilter_avail(filter) > 0, PETSC_ERR_FILE_READ,
             "%s: /%s needs the HDF5 filter %d (%s), which is not installed; store it with gzip", file->path, name,
             (int)filter, label);
  }
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_FILE_READ, "%s: /%s is damaged and cannot be read", file->path, name);
}

static PetscErrorCode CheckFinite(BilevelFile file, const char name[], const BlvBox *box, const PetscReal values[])
{
  const hsize_t count = BlvProduct(box->axes, box->count);
  hsize_t first = 0, index[BILEVEL_MAX_AXES] = {0}, rest;

  PetscFunctionBegin;
  while (first < count && isfinite(values[first])) first++;
  if (first == count) PetscFunctionReturn(PETSC_SUCCESS);
  rest = first;
  for (int i = box->axes - 1; i >= 0; rest /= box->count[i--]) index[i] = box->start[i] + rest % box->count[i];
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_FP, "%s: /%s holds %s at index %s; all values must be finite", file->path, name,
          isnan(values[first]) ? "NaN" : "Inf", BlvTuple(box->axes, index).text);
}

PetscErrorCode BlvFileReadBox(BilevelFile file, const char name[], hid_t dataset, const BlvBox *box, PetscReal values[])
{
  hid_t in_file, in_memory;
  herr_t status;

  PetscFunctionBegin;
  if (!BlvProduct(box->axes, box->count)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(BlvBegin(BLV_EVENT_IO));
  status = BlvBoxSelect(box, dataset, &in_file, &in_memory);
  if (status >= 0) status = H5Dread(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, H5P_DEFAULT, values);
  H5Sclose(in_memory);
  H5Sclose(in_file);
  PetscCall(BlvEnd(BLV_EVENT_IO));
  if (status < 0) PetscCall(ExplainFailedRead(file, WithoutRoot(name), dataset));
  PetscCall(CheckFinite(file, WithoutRoot(name), box, values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReadAll(BilevelFile file, const char name[], PetscInt count, PetscReal values[])
{
  BlvBox box = {0};
  hid_t dataset = H5I_INVALID_HID;

  PetscFunctionBegin;
  if (count) BlvCheckPointer(values);
  PetscCall(BlvFileOpenNumbers(file, name, &dataset, &box));
  BlvCheck(BlvProduct(box.axes, box.shape) == (hsize_t)count, PETSC_ERR_FILE_UNEXPECTED,
           "%s: /%s has shape %s; it must have %" PetscInt_FMT " entries", file->path, WithoutRoot(name),
           BlvTuple(box.axes, box.shape).text, count);
  PetscCall(BlvFileReadBox(file, name, dataset, &box, values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileReadReals(BilevelFile file, const char name[], PetscInt count, PetscReal values[])
{
  PetscFunctionBegin;
  PetscCall(BlvFileCheckReading(file, name));
  BlvFileCall(file, ReadAll(file, name, count, values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
