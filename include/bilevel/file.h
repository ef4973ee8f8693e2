/** @file
 * HDF5 files, read in parallel. Failures are raised on all ranks, and name the file and the dataset.
 */
#ifndef BILEVEL_FILE_H
#define BILEVEL_FILE_H

#include <bilevel/sys.h>

/** An open HDF5 file. */
typedef struct _p_BilevelFile *BilevelFile;

/** The most axes that a dataset may have. */
#define BILEVEL_MAX_AXES 8

/** Opens a file for reading. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileOpen(MPI_Comm comm, const char path[], BilevelFile *file);

/** Drops a reference and clears the handle, which may be NULL. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileDestroy(BilevelFile *file);

/** Lends the file's path. Not collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileGetPath(BilevelFile file, const char *path[]);

/** Says whether a dataset or group exists. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileHas(BilevelFile file, const char name[], PetscBool *has);

/** Gives a dataset's shape, slowest axis first. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileGetShape(BilevelFile file, const char name[], PetscInt *axes,
                                                  PetscInt64 shape[BILEVEL_MAX_AXES]);

/** Lists a group's members in alphabetical order. Free them with PetscStrNArrayDestroy(). Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileList(BilevelFile file, const char group[], PetscInt *count, char ***names);

/** Reads a whole, small dataset of `count` finite numbers on every rank. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileReadReals(BilevelFile file, const char name[], PetscInt count,
                                                   PetscReal values[]);

/** Reads one finite field from a dataset whose last axes have the field's shape. Collective.
 *
 * `index` counts the fields along the leading axes, in C order. A vector of a DMDA has the shape [z,] [y,] x.
 */
BILEVEL_EXTERN PetscErrorCode BilevelFileReadVec(BilevelFile file, const char name[], PetscInt index, Vec field);

/** Reads a dense 2-D dataset or a CSR group into a new AIJ matrix, with PETSc's default partition. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelFileReadMat(BilevelFile file, const char name[], Mat *matrix);

#endif
