/* References, options and viewers of handles. */
#include "sys/internal.h"

PetscErrorCode BlvKeep(void *slot, const void *object)
{
  PetscObject old;

  PetscCall(PetscObjectReference((PetscObject)object));
  PetscCall(PetscMemcpy(&old, slot, sizeof(PetscObject)));
  PetscCall(PetscMemcpy(slot, &object, sizeof(PetscObject)));
  return PetscObjectDereference(old);
}

PetscErrorCode BlvRelease(void *slot, BlvClass kind, void *last)
{
  PetscObject object = NULL;

  PetscCall(PetscMemzero(last, sizeof(PetscObject)));
  if (slot) PetscCall(PetscMemcpy(&object, slot, sizeof(PetscObject)));
  if (!object) return PETSC_SUCCESS;
  PetscCall(BlvCheckClass(object, kind, "of Destroy"));
  PetscCall(PetscMemzero(slot, sizeof(PetscObject)));
  if (--object->refct <= 0) PetscCall(PetscMemcpy(last, &object, sizeof(PetscObject)));
  return PETSC_SUCCESS;
}

PetscErrorCode BlvChildPrefix(const void *parent, const char suffix[], void *child, char prefix[BLV_TEXT])
{
  const struct _p_PetscObject *object = parent;

  PetscCall(PetscSNPrintf(prefix, BLV_TEXT, "%s%s", object->prefix ? object->prefix : "", suffix));
  return PetscObjectSetOptions(child, object->options);
}

PetscErrorCode BlvInheritOptions(const void *owner, void *heir)
{
  const struct _p_PetscObject *from = owner;
  PetscObject to = heir;

  if (!to->prefix) PetscCall(PetscObjectSetOptionsPrefix(to, from->prefix));
  if (!to->options) PetscCall(PetscObjectSetOptions(to, from->options));
  return PETSC_SUCCESS;
}

PetscErrorCode BlvGetViewer(const void *owner, PetscViewer *viewer)
{
  PetscBool ascii;

  if (!*viewer) PetscCall(PetscViewerASCIIGetStdout(BlvComm(owner), viewer));
  PetscCall(BlvCheckObject(*viewer, PETSC_VIEWER_CLASSID, "PetscViewer", "viewer"));
  PetscCall(PetscObjectTypeCompare((PetscObject)*viewer, PETSCVIEWERASCII, &ascii));
  BlvCheck(ascii, PETSC_ERR_SUP, "The viewer must be of type ascii");
  return PETSC_SUCCESS;
}

/* PetscRealloc() does not go with every allocator that PETSc may be using. */
PetscErrorCode BlvGrow(void *slot, size_t item_size, PetscInt count)
{
  char *old, *new;

  if (count & (count - 1)) return PETSC_SUCCESS; /* the room doubles at each power of two */
  PetscCall(PetscMemcpy(&old, slot, sizeof old));
  PetscCall(PetscCalloc1(item_size * (size_t)PetscMax(2 * count, 1), &new));
  if (count) PetscCall(PetscMemcpy(new, old, item_size * (size_t)count));
  PetscCall(PetscMemcpy(slot, &new, sizeof new));
  return PetscFree(old);
}
