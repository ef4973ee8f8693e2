#include "reference.h"

static Dense Sandwich(Dense left, Dense middle, Dense right)
{
  return DenseMulT(left, DenseMul(middle, right));
}

/* With S = -e_y^-1 e_u and L the Lagrangian, H = S^T L_yy S + S^T L_yu + L_uy S + L_uu. */
static Dense ReducedHessian(const Toy *toy, const ReferencePoint *p, Dense misfit_hessian)
{
  const Dense y = p->state, u = p->control;
  const Dense S = DenseScale(-1, DenseSolve(ToyStateJacobian(toy, y, u), ToyControlJacobian(toy, y, u)));
  const Dense yy = DenseAdd(misfit_hessian, 1, ToyBlock(toy, BILEVEL_BLOCK_YY, y, u, p->multiplier));
  const Dense yu = DenseMulT(S, ToyBlock(toy, BILEVEL_BLOCK_YU, y, u, p->multiplier));
  const Dense uu = ToyBlock(toy, BILEVEL_BLOCK_UU, y, u, p->multiplier);

  return DenseAdd(DenseAdd(Sandwich(S, yy, S), 1, uu), 1, DenseAdd(yu, 1, DenseTranspose(yu)));
}

ReferencePoint ReferenceAt(const Toy *toy, int sample, const PetscReal weights[], Dense control)
{
  const ToySample *s = &toy->samples[sample];
  const Dense u = control, y = ToyState(toy, u);
  const Expansion misfit = ToyMisfit(toy, s->misfit_norm, DenseMul(s->C, y), s->data);
  ReferencePoint p = {.state = y, .control = u, .cost = misfit.value, .free = DenseZero(u.rows, 1)};

  p.multiplier =
      DenseSolve(DenseTranspose(ToyStateJacobian(toy, y, u)), DenseMulT(s->C, DenseScale(-1, misfit.gradient)));
  p.gradient = DenseMulT(ToyControlJacobian(toy, y, u), p.multiplier);
  p.hessian = ReducedHessian(toy, &p, Sandwich(s->C, misfit.hessian, s->C));
  for (int i = 0; i < toy->spec.penalties; i++) {
    const Expansion penalty = ToyPenalty(toy, i, u);

    p.cost += weights[i] * penalty.value;
    p.gradient = DenseAdd(p.gradient, weights[i], penalty.gradient);
    p.hessian = DenseAdd(p.hessian, weights[i], penalty.hessian);
  }
  for (int i = 0; i < u.rows; i++)
    p.free.at[i] = !(p.gradient.at[i] > 0 ? u.at[i] <= toy->lower.at[i] : u.at[i] >= toy->upper.at[i]);
  return p;
}

/* Solves with H on the free set. The result is zero elsewhere. */
static Dense SolveOnFreeSet(Dense H, Dense free, Dense right)
{
  const Dense masked = DenseScaleRows(free, DenseTranspose(DenseScaleRows(free, H)));

  for (int i = 0; i < H.rows; i++)
    if (free.at[i] == 0) ENTRY(masked, i, i) = 1;
  return DenseSolve(masked, DenseScaleRows(free, right));
}

static Dense Project(const Toy *toy, Dense u)
{
  for (int i = 0; i < u.rows; i++) u.at[i] = PetscMin(PetscMax(u.at[i], toy->lower.at[i]), toy->upper.at[i]);
  return u;
}

/* Moves u by one step of projected Newton, whose Hessian is shifted until the cost falls. Gives 0 at a solution. */
static int Improve(const Toy *toy, int sample, const PetscReal weights[], Dense u)
{
  const ReferencePoint p = ReferenceAt(toy, sample, weights, u);

  for (int attempt = 0; attempt < 16; attempt++) {
    const double shift = attempt ? DenseNorm(p.hessian) * pow(10, attempt - 8) : 0;
    const Dense step = SolveOnFreeSet(DenseAdd(p.hessian, shift, DenseIdentity(u.rows)), p.free, p.gradient);
    const Dense trial = Project(toy, DenseAdd(u, -1, step));
    const int close = !attempt && DenseNorm(step) <= 1e-7 * DenseNorm(u); /* so the next error is rounding */

    if (close || ReferenceAt(toy, sample, weights, trial).cost <= p.cost * (1 + 1e-13)) {
      DenseAssign(u, trial);
      return !close;
    }
  }
  return 1;
}

ReferencePoint ReferenceInvert(const Toy *toy, int sample, const PetscReal weights[])
{
  const Dense u = Project(toy, DenseZero(toy->B.columns, 1));
  int moving = 1;

  for (int it = 0; moving && it < 200; it++) {
    const size_t mark = DenseMark();

    moving = Improve(toy, sample, weights, u);
    DenseRelease(mark);
  }
  return ReferenceAt(toy, sample, weights, DenseScale(moving ? NAN : 1, u));
}

/* dJ/dalpha_i = -Psi_i'(u) . H^-1 J'(u) */
double ReferenceSampleLoss(const Toy *toy, int sample, const PetscReal weights[], PetscReal gradient[])
{
  const size_t mark = DenseMark();
  const ReferencePoint p = ReferenceInvert(toy, sample, weights);
  const Expansion loss = ToyLoss(toy, toy->samples[sample].loss_norm, p.control, toy->samples[sample].truth);
  const Dense q = SolveOnFreeSet(p.hessian, p.free, loss.gradient);

  for (int i = 0; gradient && i < toy->spec.penalties; i++)
    gradient[i] = -DenseDot(q, ToyPenalty(toy, i, p.control).gradient);
  DenseRelease(mark);
  return loss.value;
}

double ReferenceLoss(const Toy *toy, const PetscReal weights[], PetscReal gradient[])
{
  double loss = 0, sum[TOY_PENALTIES] = {0}, one[TOY_PENALTIES] = {0};
  int count = 0;

  for (int k = 0; k < toy->spec.samples; k++) {
    if (toy->samples[k].held_out) continue;
    loss += ReferenceSampleLoss(toy, k, weights, one);
    for (int i = 0; i < TOY_PENALTIES; i++) sum[i] += one[i];
    count++;
  }
  for (int i = 0; gradient && i < toy->spec.penalties; i++) gradient[i] = sum[i] / count;
  return loss / count;
}
