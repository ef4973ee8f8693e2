/* A few numbers that tell one learning problem from another, on any partition.

   A hash will not do, because simulated data differ in their last digits between rank counts. Fields and operators
   enter by their products with seeded random vectors, which are compared to a tolerance. These numbers are part of
   the checkpoint format: do not change them within one format version. */
#ifndef BILEVEL_FINGERPRINT_H
#define BILEVEL_FINGERPRINT_H

#include <bilevel/file.h>
#include "problem/problem.h"

/* Takes the fingerprint of a problem that is set up, and attaches it to `holder`, which frees it. */
PetscErrorCode BlvFingerprintTake(BilevelProblem problem, PetscObject holder);

PetscErrorCode BlvFingerprintWrite(PetscObject holder, BilevelFile file);

/* `difference` is NULL if the file has the same fingerprint, else a phrase such as "other observations". */
PetscErrorCode BlvFingerprintCompare(PetscObject holder, BilevelFile file, const char **difference);

#endif
