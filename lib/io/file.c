/* The handle, opening for reading, and the steps in which all HDF5 calls are made. */
#include "io/io.h"
#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

BlvMuted BlvFileMute(void)
{
  BlvMuted muted = {NULL, NULL};

  H5Eget_auto2(H5E_DEFAULT, &muted.report, &muted.ctx);
  H5Eset_auto2(H5E_DEFAULT, NULL, NULL);
  return muted;
}

PetscErrorCode BlvFileFinishStep(BilevelFile file, const BlvMuted *muted, PetscErrorCode code)
{
  PetscFunctionBegin;
  while (file->held_count > 0) H5Idec_ref(file->held[--file->held_count]);
  H5Eset_auto2(H5E_DEFAULT, muted->report, muted->ctx);
  BlvCallAll(BlvComm(file), code);
  PetscFunctionReturn(PETSC_SUCCESS);
}

hid_t BlvFileHold(BilevelFile file, hid_t id)
{
  if (id >= 0 && file->held_count < BLV_HELD) file->held[file->held_count++] = id;
  return id;
}

PetscErrorCode BlvFileNew(MPI_Comm comm, const char path[], BlvFileStatus status, BilevelFile *file)
{
  BilevelFile created;

  PetscFunctionBegin;
  BlvCheckPointer(file);
  *file = NULL;
  PetscCall(BlvInitializePackage());
  BlvCheck(comm != MPI_COMM_NULL, PETSC_ERR_ARG_WRONG, "Argument comm must not be MPI_COMM_NULL");
  BlvCheck(path && path[0], PETSC_ERR_ARG_NULL, "Argument path must not be NULL or empty");
  PetscCall(PetscHeaderCreate(created, BlvClassIds[BLV_FILE], "BilevelFile", "HDF5 file", "Bilevel", comm,
                              BilevelFileDestroy, NULL));
  created->status = status;
  created->id = H5I_INVALID_HID;
  created->descriptor = created->directory = -1;
  PetscCall(PetscStrallocpy(path, &created->path));
  *file = created;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode OpenOnThisRank(BilevelFile file)
{
  const char *path = file->path;
  struct stat about;
  hid_t access_list;

  PetscFunctionBegin;
  BlvCheck(!stat(path, &about) && !access(path, R_OK), PETSC_ERR_FILE_OPEN, "%s: cannot be read: %s", path,
           strerror(errno));
  BlvCheck(S_ISREG(about.st_mode), PETSC_ERR_FILE_OPEN, "%s: is %s, not an HDF5 file", path,
           S_ISDIR(about.st_mode) ? "a directory" : "a device or a pipe");
  BlvRegisterLZF();
  access_list = BlvFileHold(file, H5Pcreate(H5P_FILE_ACCESS));
  H5Pset_file_locking(access_list, 1, 1); /* many parallel file systems have no locks */
  errno = 0;
  file->id = H5Fopen(path, H5F_ACC_RDONLY, access_list);
  if (file->id >= 0) PetscFunctionReturn(PETSC_SUCCESS);
  BlvCheck(errno != EWOULDBLOCK, PETSC_ERR_FILE_OPEN, "%s: another program has it open for writing; close it there",
           path);
  BlvCheck(H5Fis_hdf5(path) > 0, PETSC_ERR_FILE_UNEXPECTED, "%s: is %s", path,
           about.st_size ? "not an HDF5 file" : "empty, not an HDF5 file");
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_FILE_READ, "%s: is a truncated or damaged HDF5 file", path);
}

static PetscErrorCode Open(BilevelFile file)
{
  PetscFunctionBegin;
  BlvFileCall(file, OpenOnThisRank(file));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileOpen(MPI_Comm comm, const char path[], BilevelFile *file)
{
  PetscErrorCode code;

  PetscFunctionBegin;
  PetscCall(BlvFileNew(comm, path, BLV_FILE_READING, file));
  code = Open(*file);
  if (code) PetscCall(BilevelFileDestroy(file));
  PetscCall(code);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileDestroy(BilevelFile *file)
{
  BilevelFile old = NULL;

  PetscFunctionBegin;
  PetscCall(BlvRelease(file, BLV_FILE, &old));
  if (!old) PetscFunctionReturn(PETSC_SUCCESS);
  if (old->id >= 0) {
    const BlvMuted muted = BlvFileMute();

    H5Fclose(old->id);
    H5Eset_auto2(H5E_DEFAULT, muted.report, muted.ctx);
  }
  if (old->directory >= 0) close(old->directory);
  if (old->descriptor >= 0) {
    close(old->descriptor);
    if (old->temporary[0]) unlink(old->temporary);
  }
  PetscCall(PetscFree(old->path));
  PetscCall(PetscHeaderDestroy(&old));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelFileGetPath(BilevelFile file, const char *path[])
{
  PetscFunctionBegin;
  BlvCheckHandle(file, BLV_FILE);
  BlvCheckPointer(path);
  *path = file->path;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvFileCheckReading(BilevelFile file, const char name[])
{
  PetscFunctionBegin;
  BlvCheckHandle(file, BLV_FILE);
  BlvCheckPointer(name);
  BlvCheck(file->status == BLV_FILE_READING, PETSC_ERR_ARG_WRONGSTATE,
           "%s: was created for writing; commit it, then read it through BilevelFileOpen()", file->path);
  if (file->watch) PetscCall(file->watch(name, file->watch_ctx));
  PetscFunctionReturn(PETSC_SUCCESS);
}
