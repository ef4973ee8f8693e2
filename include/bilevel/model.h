/** @file
 * Models in loadable plugins: a plugin builds a #BilevelProblem from options and a data file.
 */
#ifndef BILEVEL_MODEL_H
#define BILEVEL_MODEL_H

#include <bilevel/file.h>
#include <bilevel/problem.h>

/** A plugin's model: its problem, and how its fields are laid out. */
typedef struct _p_BilevelModel *BilevelModel;

/** Builds a model: it reads its options and the data file, and calls BilevelModelSetProblem(). */
typedef PetscErrorCode BilevelModelBuildFn(BilevelModel model);

/** Identifies the binary interface: the library's major version, PETSc's version and the width of its indices. */
#define BILEVEL_PLUGIN_ABI                                                                                             \
  (BILEVEL_VERSION_MAJOR * 1000000 + PETSC_VERSION_MAJOR * 100000 + PETSC_VERSION_MINOR * 100 + (int)sizeof(PetscInt))

/** Defines a plugin's entry point. Use it once in a loadable module, with the model's name and its build function. */
#define BILEVEL_PLUGIN(name, build)                                                                                    \
  BILEVEL_EXTERN int BilevelPluginEntry(const char **, BilevelModelBuildFn **);                                        \
  int BilevelPluginEntry(const char **plugin_name, BilevelModelBuildFn **plugin_build)                                 \
  {                                                                                                                    \
    *plugin_name = (name);                                                                                             \
    *plugin_build = (build);                                                                                           \
    return BILEVEL_PLUGIN_ABI;                                                                                         \
  }

/** Creates a model, as yet of no type. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelCreate(MPI_Comm comm, BilevelModel *model);

/** Drops a reference and clears the handle, which may be NULL. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelDestroy(BilevelModel *model);

/** Loads the plugin that is installed under this name, such as "linear". Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetType(BilevelModel model, const char type[]);

/** Loads the plugin in a file. One built for another #BILEVEL_PLUGIN_ABI is refused. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelLoad(BilevelModel model, const char path[]);

/** Sets the data file from which the plugin takes its grid, sensors or matrices. Logically collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetFile(BilevelModel model, BilevelFile file);

/** Has the plugin build its problem, from the options under the model's prefix and the data file. Collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetUp(BilevelModel model);

/** Lends the problem, which has no samples at first. Not collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelGetProblem(BilevelModel model, BilevelProblem *problem);

/** Lends the plugin's built-in true control, or NULL if it has none. Not collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelGetExample(BilevelModel model, Vec *truth);

/** Creates m noisy measurements of a control, z + noise max|z| N(0, 1), the same on any number of ranks. Collective.
 *
 * `seed` and `sample` select the random numbers. Destroy the measurements with VecDestroyVecs().
 */
BILEVEL_EXTERN PetscErrorCode BilevelModelSimulate(BilevelModel model, Vec truth, PetscReal noise, PetscInt64 seed,
                                                   PetscInt sample, PetscInt m, Vec *observations[]);

/** For a plugin: lends the data file, or NULL if there is none. Not collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelGetFile(BilevelModel model, BilevelFile *file);

/** For a plugin: hands in the problem that it has built. Collective.
 *
 * The layouts of the state, and the observation operator's rows, give the fields their shapes in files: that of the
 * grid for a vector of a DMDA, and one axis otherwise. The DMDA's coordinates, which must be uniform, are stored with
 * the results. To keep a context alive, compose a PetscContainer with the state or the penalties.
 */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetProblem(BilevelModel model, BilevelProblem problem);

/** For a plugin: hands in its built-in true control. Logically collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetExample(BilevelModel model, Vec truth);

/** For a plugin: records a setting that defines the model, such as "gamma", to be stored with results. Logically
 * collective. */
BILEVEL_EXTERN PetscErrorCode BilevelModelSetParameter(BilevelModel model, const char name[], const char value[]);

#endif
