/* Matrices, dense or CSR. Each rank reads and checks its own rows. */
#include "io/io.h"

#define BYTES_PER_ENTRY 32 /* as read, as converted and in the matrix */

typedef struct {
  BilevelFile file;
  const char *name;
  PetscBool dense;
  PetscReal shape[2], stored;  /* rows and columns; entries in the file */
  PetscInt rows, first_row;    /* this rank's */
  PetscInt *offsets, *indices; /* this rank's rows, in CSR form */
  PetscReal *values;
  PetscReal *raw; /* numbers as they were read: every index is read as a real, which is exact below 2^53 */
} Reader;

#define CheckMatrix(reader, condition, format, ...)                                                                    \
  BlvCheck(condition, PETSC_ERR_FILE_UNEXPECTED, "%s: /%s" format, (reader)->file->path, (reader)->name, __VA_ARGS__)

static PetscBool IsIndex(PetscReal value, PetscReal end)
{
  return value >= 0 && value < end && value == floor(value) ? PETSC_TRUE : PETSC_FALSE;
}

static PetscErrorCode OpenArray(const Reader *reader, const char array[], char name[PETSC_MAX_PATH_LEN], hid_t *dataset,
                                BlvBox *box)
{
  PetscFunctionBegin;
  PetscCall(PetscSNPrintf(name, PETSC_MAX_PATH_LEN, "%s/%s", reader->name, array));
  PetscCall(BlvFileOpenNumbers(reader->file, name, dataset, box));
  CheckMatrix(reader, box->axes == 1, "/%s has shape %s; a CSR array must have one axis", array,
              BlvTuple(box->axes, box->shape).text);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GetLength(const Reader *reader, const char array[], PetscReal *length)
{
  char name[PETSC_MAX_PATH_LEN];
  hid_t dataset = H5I_INVALID_HID;
  BlvBox box = {0};

  PetscFunctionBegin;
  PetscCall(OpenArray(reader, array, name, &dataset, &box));
  *length = (PetscReal)box.shape[0];
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReadRange(const Reader *reader, const char array[], PetscInt start, PetscInt count,
                                PetscReal values[])
{
  char name[PETSC_MAX_PATH_LEN];
  hid_t dataset = H5I_INVALID_HID;
  BlvBox box = {0};

  PetscFunctionBegin;
  PetscCall(OpenArray(reader, array, name, &dataset, &box));
  box.start[0] = (hsize_t)start;
  box.count[0] = (hsize_t)count;
  PetscCall(BlvFileReadBox(reader->file, name, dataset, &box, values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A square CSC matrix would pass for its own transpose, so look at the labels that common writers leave. */
static PetscBool IsLabelledCSC(BilevelFile file, hid_t group)
{
  static const char *const labels[] = {"format", "encoding-type", "h5sparse_format"};
  PetscBool found = PETSC_FALSE;

  for (size_t i = 0; i < sizeof(labels) / sizeof(labels[0]); i++) {
    const hid_t label = BlvFileHold(file, H5Aopen(group, labels[i], H5P_DEFAULT));
    const hid_t type = BlvFileHold(file, H5Aget_type(label));
    char fixed[32] = "", *variable = NULL;

    if (H5Tget_class(type) != H5T_STRING || H5Tget_size(type) >= sizeof(fixed)) continue;
    if (H5Sget_simple_extent_npoints(BlvFileHold(file, H5Aget_space(label))) != 1) continue;
    H5Aread(label, type, H5Tis_variable_str(type) ? (void *)&variable : (void *)fixed);
    if (!strncmp(variable ? variable : fixed, "csc", 3)) found = PETSC_TRUE;
    H5free_memory(variable);
  }
  return found;
}

static PetscErrorCode ReadSparseShape(Reader *reader, hid_t group)
{
  const hid_t attribute = BlvFileHold(reader->file, H5Aopen(group, "shape", H5P_DEFAULT));
  const hid_t space = BlvFileHold(reader->file, H5Aget_space(attribute));
  PetscReal pointers = 0, indices = 0;

  PetscFunctionBegin;
  CheckMatrix(reader,
              H5Sget_simple_extent_npoints(space) == 2 && H5Aread(attribute, H5T_NATIVE_DOUBLE, reader->shape) >= 0 &&
                  IsIndex(reader->shape[0], HUGE_VAL) && IsIndex(reader->shape[1], HUGE_VAL),
              " is a group, so it needs the attribute %s: its numbers of rows and columns", "shape");
  CheckMatrix(reader, !IsLabelledCSC(reader->file, group), " is labelled as %s; store it as CSR", "CSC");
  PetscCall(GetLength(reader, "indptr", &pointers));
  PetscCall(GetLength(reader, "indices", &indices));
  PetscCall(GetLength(reader, "data", &reader->stored));
  CheckMatrix(reader, pointers == reader->shape[0] + 1, "/indptr has %.0f entries; CSR with %.0f rows needs %.0f",
              pointers, reader->shape[0], reader->shape[0] + 1);
  CheckMatrix(reader, indices == reader->stored, "/indices has %.0f entries and data has %.0f; they must be equal",
              indices, reader->stored);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReadShape(Reader *reader)
{
  hid_t object = H5I_INVALID_HID;
  BlvBox box = {0};

  PetscFunctionBegin;
  PetscCall(BlvFileOpenObject(reader->file, reader->name, &object));
  reader->dense = H5Iget_type(object) == H5I_DATASET ? PETSC_TRUE : PETSC_FALSE;
  if (reader->dense) {
    PetscCall(BlvFileOpenNumbers(reader->file, reader->name, &object, &box));
    CheckMatrix(reader, box.axes == 2, " has shape %s; a matrix must have two axes, or be a CSR group",
                BlvTuple(box.axes, box.shape).text);
    for (int i = 0; i < 2; i++) reader->shape[i] = (PetscReal)box.shape[i];
    reader->stored = reader->shape[0] * reader->shape[1];
  } else PetscCall(ReadSparseShape(reader, object));
  CheckMatrix(reader, reader->shape[0] > 0 && reader->shape[1] > 0, " has shape (%.0f, %.0f), and so no entries",
              reader->shape[0], reader->shape[1]);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fills the offsets, and gives the position of this rank's first entry in the file's arrays. */
static PetscErrorCode ReadOffsets(Reader *reader, PetscInt *start)
{
  PetscFunctionBegin;
  PetscCall(PetscMalloc1(reader->rows + 1, &reader->raw));
  PetscCall(ReadRange(reader, "indptr", reader->first_row, reader->rows + 1, reader->raw));
  for (PetscInt i = 0; i <= reader->rows; i++) {
    const PetscInt row = reader->first_row + i;
    const PetscReal pointer = reader->raw[i];

    CheckMatrix(reader, row > 0 || pointer == 0, "/indptr starts with %.15g; it must start with 0", pointer);
    CheckMatrix(reader, (PetscReal)row < reader->shape[0] || pointer == reader->stored,
                "/indptr ends with %.15g; it must end with the length of data, %.0f", pointer, reader->stored);
    CheckMatrix(reader, IsIndex(pointer, reader->stored + 1) && (!i || pointer >= reader->raw[i - 1]),
                "/indptr holds %.15g at index %" PetscInt_FMT "; it must rise in whole numbers from 0 to %.0f", pointer,
                row, reader->stored);
    reader->offsets[i] = (PetscInt)(pointer - reader->raw[0]);
  }
  *start = (PetscInt)reader->raw[0];
  PetscCall(PetscFree(reader->raw));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReadSparseRows(Reader *reader)
{
  PetscInt start = 0, count;

  PetscFunctionBegin;
  PetscCall(ReadOffsets(reader, &start));
  count = reader->offsets[reader->rows];
  PetscCall(PetscMalloc1(count + 1, &reader->indices));
  PetscCall(PetscMalloc1(count + 1, &reader->values));
  PetscCall(PetscMalloc1(count + 1, &reader->raw));
  PetscCall(ReadRange(reader, "data", start, count, reader->values));
  PetscCall(ReadRange(reader, "indices", start, count, reader->raw));
  for (PetscInt k = 0; k < count; k++) {
    CheckMatrix(reader, IsIndex(reader->raw[k], reader->shape[1]),
                "/indices holds %.15g at index %" PetscInt_FMT "; columns are whole numbers from 0 to %.0f",
                reader->raw[k], start + k, reader->shape[1] - 1);
    reader->indices[k] = (PetscInt)reader->raw[k];
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Zeros are dropped, in place. */
static PetscErrorCode ReadDenseRows(Reader *reader)
{
  const PetscInt width = (PetscInt)reader->shape[1];
  hid_t dataset = H5I_INVALID_HID;
  PetscInt count = 0;
  BlvBox box = {0};

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(reader->rows * width + 1, &reader->indices));
  PetscCall(PetscMalloc1(reader->rows * width + 1, &reader->values));
  PetscCall(BlvFileOpenNumbers(reader->file, reader->name, &dataset, &box));
  box.start[0] = (hsize_t)reader->first_row;
  box.count[0] = (hsize_t)reader->rows;
  PetscCall(BlvFileReadBox(reader->file, reader->name, dataset, &box, reader->values));
  for (PetscInt i = 0; i < reader->rows; reader->offsets[++i] = count) {
    for (PetscInt j = 0; j < width; j++) {
      if (reader->values[i * width + j] == 0) continue;
      reader->values[count] = reader->values[i * width + j];
      reader->indices[count++] = j;
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sorts each row, and adds up its repeated entries. */
static PetscErrorCode MergeEntries(Reader *reader)
{
  PetscInt count = 0, start = 0;

  PetscFunctionBegin;
  for (PetscInt i = 0; i < reader->rows; i++) {
    const PetscInt end = reader->offsets[i + 1];
    PetscBool sorted;

    PetscCall(PetscSortedInt(end - start, reader->indices + start, &sorted));
    if (!sorted) PetscCall(PetscSortIntWithScalarArray(end - start, reader->indices + start, reader->values + start));
    for (PetscInt k = start; k < end; k++) {
      if (k > start && reader->indices[k] == reader->indices[count - 1]) reader->values[count - 1] += reader->values[k];
      else {
        reader->indices[count] = reader->indices[k];
        reader->values[count++] = reader->values[k];
      }
    }
    reader->offsets[i + 1] = count;
    start = end;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Partition(Reader *reader)
{
  const MPI_Comm comm = BlvComm(reader->file);
  const PetscReal longest = PetscMax(reader->shape[0], reader->shape[1]);
  char what[BLV_TEXT];
  PetscInt rows;

  PetscFunctionBegin;
  PetscCall(PetscSNPrintf(what, sizeof(what), "%s: /%s, of shape (%.0f, %.0f),", reader->file->path, reader->name,
                          reader->shape[0], reader->shape[1]));
  PetscCall(BlvCheckSize(comm, what, PetscMax(longest, reader->stored), BYTES_PER_ENTRY * (longest + reader->stored)));
  rows = (PetscInt)reader->shape[0];
  reader->rows = PETSC_DECIDE;
  PetscCall(PetscSplitOwnership(comm, &reader->rows, &rows));
  PetscCallMPI(MPI_Scan(&reader->rows, &reader->first_row, 1, MPIU_INT, MPI_SUM, comm));
  reader->first_row -= reader->rows;
  PetscCall(PetscCalloc1(reader->rows + 1, &reader->offsets));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Read(Reader *reader, Mat *matrix)
{
  PetscFunctionBegin;
  BlvFileCall(reader->file, ReadShape(reader));
  PetscCall(Partition(reader));
  BlvFileCall(reader->file, reader->dense ? ReadDenseRows(reader) : ReadSparseRows(reader));
  PetscCall(MergeEntries(reader));
  PetscCall(MatCreate(BlvComm(reader->file), matrix));
  PetscCall(MatSetSizes(*matrix, reader->rows, PETSC_DECIDE, (PetscInt)reader->shape[0], (PetscInt)reader->shape[1]));
  PetscCall(MatSetType(*matrix, MATAIJ));
  PetscCall(MatSeqAIJSetPreallocationCSR(*matrix, reader->offsets, reader->indices, reader->values));
  PetscCall(MatMPIAIJSetPreallocationCSR(*matrix, reader->offsets, reader->indices, reader->values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileReadMat(BilevelFile file, const char name[], Mat *matrix)
{
  Reader reader = {.file = file};
  PetscErrorCode code;

  PetscFunctionBegin;
  PetscCall(BlvFileCheckReading(file, name));
  BlvCheckPointer(matrix);
  *matrix = NULL;
  reader.name = name + strspn(name, "/");
  code = Read(&reader, matrix);
  PetscCall(PetscFree(reader.offsets));
  PetscCall(PetscFree(reader.indices));
  PetscCall(PetscFree(reader.values));
  PetscCall(PetscFree(reader.raw));
  PetscCall(code);
  PetscFunctionReturn(PETSC_SUCCESS);
}
