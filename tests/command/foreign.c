/* A plugin as another major version of the library would have built it. */
#include <bilevel/model.h>

static PetscErrorCode Build(BilevelModel model)
{
  (void)model;
  abort(); /* it must never get this far */
}

#undef BILEVEL_VERSION_MAJOR
#define BILEVEL_VERSION_MAJOR 99

BILEVEL_PLUGIN("foreign", Build)
