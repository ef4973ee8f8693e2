/** @file
 * Checks of a model's derivatives, and of the hypotheses under which the loss is differentiable.
 */
#ifndef BILEVEL_CHECK_H
#define BILEVEL_CHECK_H

#include <bilevel/problem.h>

/** Runs Taylor and adjoint tests on each callback and each declared fact on its own. Collective.
 *
 * The tests are made near `control`, or near the first sample's truth or the initial control if that is NULL.
 * A line for each goes to `viewer` unless it is NULL. `wrong` is lent a comma-separated list of the blocks that failed,
 * such as "e_u,e_yu", which is empty if all passed and lasts until the next call. The samples and the reason of the
 * latest solve stay as they are, as with the other checks.
 */
BILEVEL_EXTERN PetscErrorCode BilevelProblemCheckDerivatives(BilevelProblem problem, Vec control, PetscViewer viewer,
                                                             const char *wrong[]);

/** Tests the second-order sufficient condition at a sample's latest inversion. Collective.
 *
 * `sample` is an index or #BILEVEL_LAST_INVERSION. `eigenvalue` is an estimate, from above, of the smallest eigenvalue
 * of the reduced Hessian on the free set, relative to the loss's norm. `residual` bounds its distance to an eigenvalue.
 * Both are NaN if a solve fails, and `eigenvalue` is infinite if bounds hold every entry.
 */
BILEVEL_EXTERN PetscErrorCode BilevelProblemCheckCurvature(BilevelProblem problem, PetscInt sample,
                                                           PetscReal *eigenvalue, PetscReal *residual);

/** Looks for other solutions of a sample's latest inversion, which is kept. Collective.
 *
 * It inverts from `starts` points: the cold start, then seeded random ones. `converged` counts those that converged.
 * `distance` is the largest relative distance of their controls from the sample's, and `gain` the largest fraction by
 * which their cost is lower; both are NaN if none converged. Finding no other solution does not prove that there is
 * none.
 *
 * One start is a cheap test of where a cold inversion ends, which it solves only to a tolerance of 1e-3. After
 * BilevelStateSetLinear() the cost is convex, so one start gives 1, 0 and 0 at once, without an inversion.
 */
BILEVEL_EXTERN PetscErrorCode BilevelProblemCheckUniqueness(BilevelProblem problem, PetscInt sample, PetscInt starts,
                                                            PetscInt *converged, PetscReal *distance, PetscReal *gain);

#endif
