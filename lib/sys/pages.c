/* A hint to the kernel, which is free to ignore it. */
#include "sys/internal.h"
#include <sys/mman.h>

void BlvAdviseStreaming(PetscReal values[], size_t count)
{
#if defined(MADV_HUGEPAGE)
  const size_t page = (size_t)2 << 20, bytes = count * sizeof(PetscReal), skip = page - (size_t)values % page;

  if (bytes >= 4 * page) (void)madvise((char *)values + skip, (bytes - skip) / page * page, MADV_HUGEPAGE);
#else
  (void)values, (void)count;
#endif
}
