/* Refuses sizes that the index type or the memory cannot hold, before anything is allocated. */
#include "io/io.h"
#include <sys/resource.h>
#include <unistd.h>

/* The memory of this machine, or of the container that the process is in. */
static double NodeMemory(void)
{
  static const char *const limits[] = {"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"};
  const long pages = sysconf(_SC_PHYS_PAGES);
  double memory = pages > 0 ? (double)pages * (double)sysconf(_SC_PAGESIZE) : HUGE_VAL;

  for (size_t i = 0; i < sizeof(limits) / sizeof(limits[0]); i++) {
    FILE *stream = fopen(limits[i], "r");
    char line[32];

    if (!stream) continue;
    if (fgets(line, sizeof(line), stream) && strtod(line, NULL) > 0) memory = fmin(memory, strtod(line, NULL));
    (void)fclose(stream);
  }
  return memory;
}

/* The memory of all ranks together, if each must hold an equal share. */
static PetscErrorCode TotalMemory(MPI_Comm comm, double *total)
{
  PetscMPIInt ranks, neighbours;
  struct rlimit limit;
  MPI_Comm node;
  double share;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  PetscCallMPI(MPI_Comm_split_type(comm, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node));
  PetscCallMPI(MPI_Comm_size(node, &neighbours));
  PetscCallMPI(MPI_Comm_free(&node));
  share = NodeMemory() / neighbours;
  if (!getrlimit(RLIMIT_AS, &limit) && limit.rlim_cur != RLIM_INFINITY) share = fmin(share, (double)limit.rlim_cur);
  PetscCallMPI(MPI_Allreduce(&share, total, 1, MPI_DOUBLE, MPI_MIN, comm));
  *total *= ranks;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode BlvCheckSize(MPI_Comm comm, const char what[], PetscReal entries, PetscReal bytes)
{
  double memory = 0;

  PetscFunctionBegin;
  BlvCheck(entries < (PetscReal)PETSC_INT_MAX, PETSC_ERR_ARG_OUTOFRANGE,
           "%s is too large for the index type: it needs %.3g entries, and this PETSc's %d-bit indices reach %.3g",
           what, entries, (int)(8 * sizeof(PetscInt)), (double)PETSC_INT_MAX);
  PetscCall(TotalMemory(comm, &memory));
  BlvCheck(bytes <= memory, PETSC_ERR_ARG_OUTOFRANGE,
           "%s is too large for the memory: it needs at least %.3g GB, and there are %.3g GB", what, bytes / 1e9,
           memory / 1e9);
  PetscFunctionReturn(PETSC_SUCCESS);
}
