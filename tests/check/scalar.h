/* A model whose scales, domain and faults the tests of the checks can set:

       e(y, u) = unit_e (stiffness D (y / unit_y) + reaction (y / unit_y) - g(u / unit_u)),

   where D takes second differences and g acts entry by entry. It has the penalty |u|^2 / 2 and no samples. */
#ifndef TESTS_SCALAR_H
#define TESTS_SCALAR_H

#include <bilevel.h>

typedef enum { SCALAR_SQUARE, SCALAR_LOG } ScalarLaw; /* g(u) = u^2, or log u for u > 0 */

typedef struct {
  PetscInt size;
  ScalarLaw law;
  double stiffness, reaction, unit_e, unit_y, unit_u;
  double faults[3];      /* relative errors in the reaction's part of e_y, in e_u and in e_uu */
  PetscInt faulty_row;   /* the only row that has them, or 0 for all */
  int evaluations_below; /* counts the entries of u at which g was undefined, on this rank */
  BilevelState state;
  BilevelProblem problem;
} Scalar;

Scalar ScalarDefault(void);
PetscErrorCode ScalarBuild(MPI_Comm comm, Scalar *model);
PetscErrorCode ScalarDestroy(Scalar *model);

#endif
