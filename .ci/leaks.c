/* A preloaded library that gathers the -malloc_dump reports of all processes in the file $BILEVEL_LEAK_LOG.
   PETSc prints them on standard output, which many tests capture, and 3.18 refuses a file name for that option. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define BAD_INPUT 2 /* the command's exit status when it gives up halfway, and leaves the rest to the system */

static char *report;
static size_t length;
static FILE *stream;

static void Append(int status, void *unused)
{
  const char *path = getenv("BILEVEL_LEAK_LOG");
  FILE *log = path ? fopen(path, "a") : NULL;

  (void)unused;
  if (!log) return;
  fclose(stream);
  if (!length) fputs("clean\n", log);
  else if (status != BAD_INPUT) fprintf(log, "%s leaks:\n%.3000s\n", program_invocation_name, report);
  fclose(log);
}

int PetscMallocDump(FILE *output);
int PetscMallocDump(FILE *output)
{
  int (*dump)(FILE *);

  *(void **)&dump = dlsym(RTLD_NEXT, "PetscMallocDump");
  if (output != stdout) return dump(output);
  if (!stream) {
    stream = open_memstream(&report, &length);
    on_exit(Append, NULL);
  }
  return dump(stream);
}
