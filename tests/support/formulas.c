#include "formulas.h"

Dense ToyResidual(const Toy *toy, Dense y, Dense u)
{
  const ToySpec *s = &toy->spec;
  const Dense w = DenseMul(toy->B, u), e = DenseAdd(DenseAdd(DenseMul(toy->A, y), -1, w), -1, toy->f);

  for (int i = 0; i < e.rows; i++)
    e.at[i] += s->cubic_y * pow(y.at[i], 3) + s->mixed * y.at[i] * w.at[i] - s->cubic_u * pow(w.at[i], 3);
  return e;
}

Dense ToyStateJacobian(const Toy *toy, Dense y, Dense u)
{
  const Dense w = DenseMul(toy->B, u), J = DenseScale(1, toy->A);

  for (int i = 0; i < J.rows; i++)
    ENTRY(J, i, i) += 3 * toy->spec.cubic_y * y.at[i] * y.at[i] + toy->spec.mixed * w.at[i];
  return J;
}

Dense ToyControlJacobian(const Toy *toy, Dense y, Dense u)
{
  const Dense w = DenseMul(toy->B, u), d = DenseZero(w.rows, 1);

  for (int i = 0; i < d.rows; i++) d.at[i] = toy->spec.mixed * y.at[i] - 1 - 3 * toy->spec.cubic_u * w.at[i] * w.at[i];
  return DenseScaleRows(d, toy->B);
}

Dense ToyBlock(const Toy *toy, BilevelBlock block, Dense y, Dense u, Dense multiplier)
{
  const Dense weighted = DenseScaleRows(multiplier, toy->B);

  if (block == BILEVEL_BLOCK_YY) return DenseDiagonal(DenseScale(6 * toy->spec.cubic_y, DenseScaleRows(multiplier, y)));
  if (block == BILEVEL_BLOCK_YU) return DenseScale(toy->spec.mixed, weighted);
  return DenseMulT(toy->B, DenseScaleRows(DenseScale(-6 * toy->spec.cubic_u, DenseMul(toy->B, u)), weighted));
}

Dense ToyState(const Toy *toy, Dense u)
{
  Dense y = DenseZero(toy->A.rows, 1);

  for (int it = 0; it < 60; it++) {
    const Dense step = DenseSolve(ToyStateJacobian(toy, y, u), ToyResidual(toy, y, u));

    y = DenseAdd(y, -1, step);
    if (DenseNorm(step) <= 1e-9 * DenseNorm(y)) return y;
  }
  return DenseScale(NAN, y);
}

/* Adds factor * r^T M r. */
static void AddQuadratic(double factor, Dense M, Dense r, Expansion *sum)
{
  const Dense Mr = DenseMul(M, r);

  sum->value += factor * DenseDot(r, Mr);
  sum->gradient = DenseAdd(sum->gradient, 2 * factor, Mr);
  sum->hessian = DenseAdd(sum->hessian, 2 * factor, M);
}

/* Adds factor * sum_i (sqrt(r_i^2 + delta^2) - delta). */
static void AddHuber(double factor, double delta, Dense r, Expansion *sum)
{
  for (int i = 0; i < r.rows; i++) {
    const double root = hypot(r.at[i], delta);

    sum->value += factor * r.at[i] * r.at[i] / (root + delta);
    sum->gradient.at[i] += factor * r.at[i] / root;
    ENTRY(sum->hessian, i, i) += factor * delta * delta / pow(root, 3);
  }
}

static Expansion Nothing(int size)
{
  return (Expansion){0, DenseZero(size, 1), DenseZero(size, size)};
}

Expansion ToyPenalty(const Toy *toy, int index, Dense u)
{
  const Dense K = toy->K[index];
  Expansion sum = Nothing(K.rows);

  if (toy->spec.total_variation && index == toy->spec.penalties - 1) AddHuber(1.0 / K.rows, 1, DenseMul(K, u), &sum);
  else AddQuadratic(0.5, toy->M[index], DenseMul(K, u), &sum);
  return (Expansion){sum.value, DenseMulT(K, sum.gradient), DenseMulT(K, DenseMul(sum.hessian, K))};
}

Expansion ToyMisfit(const Toy *toy, Dense norm, Dense observed, Dense data)
{
  const double delta = 0.1;
  Expansion sum = Nothing(observed.rows);

  for (int j = 0; j < data.columns; j++) {
    const Dense r = DenseAdd(observed, -1, DenseColumn(data, j));

    if (toy->spec.own_misfit) AddHuber(delta / (data.columns * data.rows), delta, r, &sum);
    else AddQuadratic(0.5 / data.columns, norm, r, &sum);
  }
  return sum;
}

Expansion ToyLoss(const Toy *toy, Dense norm, Dense u, Dense truth)
{
  const Dense r = DenseAdd(u, -1, truth);
  Expansion sum = Nothing(u.rows);

  AddQuadratic(1, toy->spec.own_loss ? DenseIdentity(u.rows) : norm, r, &sum);
  for (int i = 0; toy->spec.own_loss && i < r.rows; i++) {
    sum.value += 10 * pow(r.at[i], 4);
    sum.gradient.at[i] += 40 * pow(r.at[i], 3);
    ENTRY(sum.hessian, i, i) += 120 * r.at[i] * r.at[i];
  }
  return sum;
}
