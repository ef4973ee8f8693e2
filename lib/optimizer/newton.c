/* Newton's method with a trust region, on the projected problem where there is a subspace, else on inexact inversions.
 */
#include "optimizer/optimizer.h"

enum { WANTED = BLV_GRADIENT | BLV_HESSIAN | BLV_ROUGH, REFINEMENTS = 5 /* in one iteration */ };

typedef struct {
  BilevelOptimizer optimizer;
  BlvBatch training;
  BlvIterate at, trial;
  BlvStep step;
  PetscReal radius;
  PetscReal rtol;     /* to which `at` has been solved */
  PetscBool recorded; /* `at` is the latest iterate of the history */
} Newton;

static PetscReal LogRatio(const Newton *n)
{
  return log((n->trial.loss.value + n->optimizer->loss_floor) / (n->at.loss.value + n->optimizer->loss_floor));
}

/* Takes the trial point if the loss fell, or rose by no more than its error, and adapts the radius. */
static PetscBool Judge(Newton *n, PetscReal noise, PetscReal most)
{
  const PetscReal change = LogRatio(n), ratio = n->step.predicted > noise ? -change / n->step.predicted : 1;
  const BlvIterate old = n->at;

  if (!(change <= -1e-4 * n->step.predicted || (n->step.predicted <= 10 * noise && change <= noise))) {
    n->radius = PetscMin(n->radius, n->step.length) / 4;
    return PETSC_FALSE;
  }
  if (ratio < 0.25 && n->step.predicted > 10 * noise) n->radius = PetscMin(n->radius, n->step.length) / 2;
  else if (ratio > 0.7 && n->step.length > 0.7 * n->radius) n->radius = PetscMin(2 * n->radius, most);
  n->at = n->trial;
  n->trial = old;
  n->recorded = PETSC_FALSE;
  return PETSC_TRUE;
}

static PetscErrorCode Record(Newton *n, BilevelReason *reason)
{
  if (n->recorded) return PETSC_SUCCESS;
  n->recorded = PETSC_TRUE;
  return BilevelOptimizerRecord(n->optimizer, n->at.weights, n->at.loss.value, n->at.loss.gradient, reason);
}

/* Up to `steps` accepted steps on the projected problem. It is `stationary` if the last one hardly mattered. */
static PetscErrorCode Descend(Newton *n, PetscInt steps, PetscBool *stationary)
{
  BilevelOptimizer optimizer = n->optimizer;
  BlvOutcome *outcome = &optimizer->problem->outcome;

  *stationary = PETSC_FALSE;
  n->radius = 1;
  BlvTry(outcome, BlvBatchProjected(n->training, n->at.weights, WANTED, &n->at.loss));
  for (PetscInt trials = 0; steps && trials < 60; trials++) {
    /* The projected loss is a difference of terms as large as the truth, 1e12 times the floor. */
    const PetscReal noise = 1e-10 + 1e-2 * optimizer->loss_floor / (n->at.loss.value + optimizer->loss_floor);

    PetscCall(BlvNewtonStep(optimizer, &n->at, n->radius, n->trial.weights, &n->step));
    *stationary = (PetscBool)(n->step.predicted <= PetscMax(optimizer->tol, noise));
    if (*stationary && !n->step.to_bound && (n->step.predicted <= 1e-3 * optimizer->tol || trials)) break;
    PetscCall(BlvBatchProjected(n->training, n->trial.weights, WANTED, &n->trial.loss));
    if (BlvFailed(outcome)) n->trial.loss.value = NAN;
    BlvClearOutcome(outcome);
    if (Judge(n, noise, 1)) steps--;
  }
  return PETSC_SUCCESS;
}

/* The weights are optimised on the basis while the basis grows at those weights. A small basis regularises by itself
   and would draw the weights down, so they move only as fast as its error allows. */
static PetscErrorCode OptimizeInSubspace(Newton *n, BilevelReason *reason)
{
  BilevelProblem problem = n->optimizer->problem;
  BlvOutcome *outcome = &problem->outcome;
  PetscReal error = INFINITY;
  PetscBool stationary = PETSC_FALSE;

  BlvClearOutcome(outcome);
  for (PetscInt step = 0, since = 0; !*reason; step++) {
    const PetscBool started = (PetscBool)(n->recorded || since);

    if (step > BlvBatchPatience(n->training))
      return BlvSetOutcome(outcome, BILEVEL_DIVERGED_ITERATIONS,
                           "the subspace still left a relative error of %.1e after %" PetscInt_FMT " steps", error,
                           step - 1);
    n->at.unsure = n->trial.unsure = (PetscBool)(error > 1e-2);
    if (started) BlvTry(outcome, Descend(n, error < 1e-2 ? 10 : error < 1, &stationary));
    BlvTry(outcome, BlvBatchRefine(n->training, n->at.weights, BLV_GRADIENT, problem->rtol, &error));
    PetscCall(PetscInfo(n->optimizer, "Refinement %" PetscInt_FMT ": error %.1e, %lld products\n", step, error,
                        (long long)problem->work[BILEVEL_WORK_HESSIAN_PRODUCTS]));
    const PetscBool done = (PetscBool)(stationary && error <= problem->rtol);
    if (!started && error >= 1) continue;
    if (started && ++since < REFINEMENTS && !done) continue;
    since = 0;
    BlvTry(outcome, BlvBatchProjected(n->training, n->at.weights, BLV_GRADIENT, &n->at.loss));
    if (!done) n->recorded = PETSC_FALSE;
    PetscCall(Record(n, reason));
    if (done) *reason = BILEVEL_CONVERGED_TOLERANCE;
  }
  return PETSC_SUCCESS;
}

/* At a kink, the gradients of both sides have a convex combination that is shortest, and descends on both if any does.
 */
static void BlendGradients(Newton *n)
{
  const BilevelOptimizer optimizer = n->optimizer;
  PetscReal *own = n->at.loss.gradient, across = 0, square = 0;

  for (PetscInt i = 0; i < optimizer->count; i++) {
    const PetscReal weight = n->at.weights[i], jump = weight * (own[i] - n->trial.loss.gradient[i]);

    if (weight <= optimizer->lower[i] || weight >= optimizer->upper[i]) continue;
    across += weight * own[i] * jump;
    square += jump * jump;
  }
  for (PetscInt i = 0; i < optimizer->count && square > 0; i++)
    own[i] += PetscClipInterval(across / square, 0, 1) * (n->trial.loss.gradient[i] - own[i]);
}

/* Solves `at` again, more tightly. */
static PetscErrorCode Tighten(Newton *n, PetscReal rtol, BilevelReason *reason)
{
  PetscCall(BlvBatchSolve(n->training, n->at.weights, WANTED, rtol, &n->at.loss));
  if (BlvFailed(&n->optimizer->problem->outcome))
    return BlvOptimizerBlameInversion(n->optimizer, "at a tighter tolerance", reason);
  n->rtol = rtol;
  return BlvBatchAccept(n->training);
}

/* Tries the step. The error of the loss is about that of the control, and must be well below what the step promises. */
static PetscErrorCode TryStep(Newton *n, PetscReal rtol, PetscBool *accepted)
{
  PetscCall(BlvBatchSolve(n->training, n->trial.weights, WANTED, rtol, &n->trial.loss));
  *accepted = Judge(n, PetscMax(rtol, n->rtol), 3);
  if (!*accepted) return PETSC_SUCCESS;
  n->rtol = rtol;
  return BlvBatchAccept(n->training);
}

static PetscErrorCode OptimizeByInversions(Newton *n, BilevelReason *reason)
{
  BilevelOptimizer optimizer = n->optimizer;
  BilevelProblem problem = optimizer->problem;
  const PetscReal tightest = problem->rtol, loosest = PetscMax(tightest, 3e-3);
  PetscInt rejections = 0, failures = 0, idle = 0;
  PetscBool rough = PETSC_FALSE; /* a short step has been rejected */

  n->at.unsure = n->trial.unsure = PETSC_FALSE;
  n->radius = 1.5;
  n->rtol = n->recorded ? tightest : loosest;
  PetscCall(BlvOptimizerFirstLoss(optimizer, n->at.weights, WANTED, n->rtol, &n->at.loss));
  if (BlvFailed(&problem->outcome)) return BlvOptimizerBlameInversion(optimizer, "at the start", reason);
  PetscCall(Record(n, reason));
  while (!*reason) {
    PetscBool accepted = PETSC_FALSE;

    PetscCall(BlvNewtonStep(optimizer, &n->at, n->radius, n->trial.weights, &n->step));
    const PetscReal predicted = n->step.predicted,
                    rtol = PetscClipInterval(1e-2 * predicted * PetscMin(1, 30 * predicted), tightest, loosest);
    /* Steps that promise less than the inversions' error cannot be verified, so only a few are taken. */
    const PetscReal tol =
        rough && rejections && !BlvProblemIsQuadratic(problem) ? sqrt(optimizer->tol) : optimizer->tol;
    const PetscBool small = (PetscBool)(predicted <= (rejections || idle > 2 ? PetscMax(tol, tightest) : tol));
    PetscCall(PetscInfo(optimizer, "Step: predicted %.1e, length %.1e of %.1e, %lld products\n", predicted,
                        n->step.length, n->radius, (long long)problem->work[BILEVEL_WORK_HESSIAN_PRODUCTS]));
    if (n->rtol > tightest && n->rtol > 0.1 * predicted && (small || rejections)) {
      PetscCall(Tighten(n, rtol, reason));
      continue;
    }
    if (failures && (small || failures >= 6))
      return BlvOptimizerBlameInversion(optimizer, "at every step that was tried", reason);
    if (small && (!n->step.to_bound || rejections || idle > 2)) {
      if (!rough || n->step.length < 0.7 * n->radius)
        *reason = rough && rejections ? BILEVEL_CONVERGED_KINK : BILEVEL_CONVERGED_TOLERANCE;
      else
        *reason =
            BlvProblemIsQuadratic(problem) && !problem->loss.evaluate && n->at.loss.value > 1e4 * optimizer->loss_floor
                ? BILEVEL_DIVERGED_LINE_SEARCH
                : BILEVEL_CONVERGED_KINK;
      break;
    }
    PetscCall(TryStep(n, rtol, &accepted));
    if (accepted) {
      idle = predicted <= 10 * tightest ? idle + 1 : 0;
      rejections = failures = 0;
      PetscCall(Record(n, reason));
      continue;
    }
    rejections++;
    failures = BlvFailed(&problem->outcome) ? failures + 1 : 0;
    if (failures || n->step.length > 0.1) continue;
    rough = PETSC_TRUE;
    if (problem->lower && n->rtol <= 0.1 * predicted) BlendGradients(n);
  }
  if (*reason != BILEVEL_CONVERGED_TOLERANCE || rejections || n->rtol > tightest) return PETSC_SUCCESS;
  optimizer->settled = PETSC_TRUE;
  optimizer->loss = n->at.loss.value;
  return PetscArraycpy(optimizer->gradient, n->at.loss.gradient, optimizer->count);
}

static PetscErrorCode Optimize(Newton *n, BilevelReason *reason)
{
  PetscBool changed = PETSC_TRUE;

  *reason = BILEVEL_NOT_SOLVED;
  PetscCall(BlvProblemGetTraining(n->optimizer->problem, &n->training));
  if (n->training->subspace_count) {
    const PetscErrorCode code = OptimizeInSubspace(n, reason);

    if (!code && !BlvFailed(&n->optimizer->problem->outcome)) return PETSC_SUCCESS;
    for (PetscInt g = 0; g < n->training->subspace_count; g++) BlvSubspaceForget(n->training->subspaces[g]);
    PetscCall(code);
    PetscCall(BlvBatchFallBack(n->training, &changed));
    n->recorded = PETSC_FALSE;
  }
  return changed ? OptimizeByInversions(n, reason)
                 : BlvOptimizerBlameInversion(n->optimizer, "in the subspace", reason);
}

static PetscErrorCode Run(BilevelOptimizer optimizer, const PetscReal start[], PetscBool recorded,
                          BilevelReason *reason)
{
  const PetscInt r = optimizer->count, each = r * (r + 2);
  Newton n = {.optimizer = optimizer, .recorded = recorded};
  PetscErrorCode code;
  PetscReal *room;

  PetscCall(PetscCalloc1(2 * each, &room));
  n.at = (BlvIterate){.weights = room, .loss = {0, room + r, room + 2 * r}};
  n.trial = (BlvIterate){.weights = room + each, .loss = {0, room + each + r, room + each + 2 * r}};
  PetscCall(PetscArraycpy(n.at.weights, start, r));
  optimizer->estimates = PETSC_TRUE;
  code = Optimize(&n, reason);
  PetscCall(PetscFree(room));
  return code;
}

PetscErrorCode BlvOptimizeNewton(BilevelOptimizer optimizer, const PetscReal start[], BilevelReason *reason)
{
  return Run(optimizer, start, PETSC_FALSE, reason);
}

PetscErrorCode BlvOptimizerConfirm(BilevelOptimizer optimizer, BilevelReason *reason)
{
  return Run(optimizer, optimizer->weights, PETSC_TRUE, reason);
}
