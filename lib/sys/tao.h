/* TAO objects as children of a handle. */
#ifndef BILEVEL_SYS_TAO_H
#define BILEVEL_SYS_TAO_H

#include <petsctao.h>
#include "sys/internal.h"

/* Creates a TAO of this type, whose prefix is the parent's followed by `suffix`. If it is going to read its options, an
   unknown type among them is refused here, since TAO's own error would end all ranks but the first. */
PetscErrorCode BlvTaoCreate(const void *parent, const char suffix[], TaoType type, PetscBool from_options, Tao *tao);

/* TaoSetFromOptions(), under which the line search and the other parts read TAO's own options database too. */
PetscErrorCode BlvTaoSetFromOptions(Tao tao);

#endif
