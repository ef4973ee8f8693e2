/* Finds and loads plugins. A problem may outlive its model and still call the plugin, so none is ever unloaded. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE /* NOLINT(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): for dladdr() */
#endif
#include "model/model.h"
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <unistd.h>

#define SEARCH_PATH (4 * PETSC_MAX_PATH_LEN)

typedef int EntryFn(const char **name, BilevelModelBuildFn **build);

typedef struct {
  const char *type;
  BilevelModelBuildFn *build;
} Plugin;

static PetscErrorCode Load(const char path[], Plugin *plugin)
{
  char resolved[PETSC_MAX_PATH_LEN]; /* dlopen() would look for a bare name among the system's libraries */
  EntryFn *entry;
  void *module, *symbol;
  int abi;

  PetscFunctionBegin;
  BlvCheck(realpath(path, resolved), PETSC_ERR_FILE_OPEN, "%s: the plugin cannot be read: %s", path, strerror(errno));
  module = dlopen(resolved, RTLD_NOW | RTLD_LOCAL);
  BlvCheck(module, PETSC_ERR_FILE_OPEN, "%s: the plugin cannot be loaded: %s", path, dlerror());
  symbol = dlsym(module, "BilevelPluginEntry");
  BlvCheck(symbol, PETSC_ERR_FILE_UNEXPECTED, "%s: is not a plugin: it lacks the entry that BILEVEL_PLUGIN() defines",
           path);
  memcpy(&entry, &symbol, sizeof(entry)); /* ISO C has no cast from an object pointer to a function pointer */
  abi = entry(&plugin->type, &plugin->build);
  BlvCheck(abi == BILEVEL_PLUGIN_ABI, PETSC_ERR_FILE_UNEXPECTED,
           "%s: the plugin was built for ABI %d, and this library has ABI %d; rebuild it against this libbilevel and "
           "its PETSc",
           path, abi, BILEVEL_PLUGIN_ABI);
  BlvCheck(plugin->type && plugin->build, PETSC_ERR_FILE_UNEXPECTED, "%s: the plugin has no name or no build function",
           path);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Appends the directory that holds a file, followed by a suffix, to a list that is separated by colons. */
static PetscErrorCode AddBeside(const char file[], const char suffix[], char directories[SEARCH_PATH])
{
  char directory[PETSC_MAX_PATH_LEN];

  PetscFunctionBegin;
  if (!file || !realpath(file, directory)) PetscFunctionReturn(PETSC_SUCCESS);
  *strrchr(directory, '/') = '\0';
  PetscCall(PetscStrlcat(directories, ":", SEARCH_PATH));
  PetscCall(PetscStrlcat(directories, directory, SEARCH_PATH));
  PetscCall(PetscStrlcat(directories, suffix, SEARCH_PATH));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GetSearchPath(char directories[SEARCH_PATH])
{
  const char *given = getenv("BILEVEL_PLUGIN_PATH");
  Dl_info library;

  PetscFunctionBegin;
  PetscCall(PetscStrncpy(directories, given ? given : "", SEARCH_PATH));
  if (dladdr(BlvClassIds, &library)) PetscCall(AddBeside(library.dli_fname, "/bilevel", directories));
  PetscCall(AddBeside("/proc/self/exe", "/../lib/bilevel", directories));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Adds the names of a directory's plugins to a list for a message, each once and each led by a space. */
static void ListPlugins(const char directory[], char names[BLV_TEXT])
{
  struct dirent **entries = NULL;
  const int count = scandir(directory, &entries, NULL, alphasort);

  for (int i = 0; i < count; i++) {
    const int stem = (int)strlen(entries[i]->d_name) - 3;
    char name[BLV_TEXT];

    (void)snprintf(name, sizeof(name), " %.*s,", stem, entries[i]->d_name);
    if (stem > 0 && !strcmp(entries[i]->d_name + stem, ".so") && !strstr(names, name))
      (void)snprintf(names + strlen(names), BLV_TEXT - strlen(names), "%s", name);
    free(entries[i]);
  }
  free(entries);
}

static PetscErrorCode Find(const char type[], Plugin *plugin)
{
  char directories[SEARCH_PATH], path[PETSC_MAX_PATH_LEN], names[BLV_TEXT] = "", *rest = NULL;

  PetscFunctionBegin;
  PetscCall(GetSearchPath(directories));
  for (char *directory = strtok_r(directories, ":", &rest); directory; directory = strtok_r(NULL, ":", &rest)) {
    PetscCall(PetscSNPrintf(path, sizeof(path), "%s/%s.so", directory, type));
    if (!access(path, F_OK)) {
      PetscCall(Load(path, plugin));
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    ListPlugins(directory, names);
  }
  BlvCheck(names[0], PETSC_ERR_ARG_UNKNOWN_TYPE,
           "There is no model \"%s\", nor any other; set BILEVEL_PLUGIN_PATH to the directory of the plugins", type);
  SETERRQ(PETSC_COMM_SELF, PETSC_ERR_ARG_UNKNOWN_TYPE,
          "There is no model \"%s\"; the models are%.*s. Load another by its file (-plugin), or add its directory to "
          "BILEVEL_PLUGIN_PATH",
          type, (int)strlen(names) - 1, names);
}

static PetscErrorCode Adopt(BilevelModel model, PetscErrorCode (*get)(const char[], Plugin *), const char name[])
{
  Plugin plugin = {NULL, NULL};

  PetscFunctionBegin;
  BlvCheckHandle(model, BLV_MODEL);
  BlvCheck(!model->set_up, PETSC_ERR_ORDER, "The plugin cannot be changed after BilevelModelSetUp()");
  BlvCallAll(BlvComm(model), get(name, &plugin));
  model->type = plugin.type;
  model->build = plugin.build;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelModelLoad(BilevelModel model, const char path[])
{
  PetscFunctionBegin;
  BlvCheckPointer(path);
  PetscCall(Adopt(model, Load, path));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BilevelModelSetType(BilevelModel model, const char type[])
{
  PetscFunctionBegin;
  BlvCheckPointer(type);
  PetscCall(Adopt(model, Find, type));
  PetscFunctionReturn(PETSC_SUCCESS);
}
