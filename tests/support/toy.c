/* The dense side of a toy. */
#include "formulas.h"

const PetscReal ToyWeights[TOY_PENALTIES] = {2e-3, 2e-5, 3e-4};

ToySpec ToyLinear(void)
{
  return (ToySpec){.states = 19,
                   .controls = 14,
                   .sensors = 16,
                   .samples = 2,
                   .repeats = 2,
                   .penalties = TOY_PENALTIES,
                   .seed = 1,
                   .noise = 0.08,
                   .diffusion = 0.01,
                   .advection = 0.05,
                   .source = 0.3};
}

ToySpec ToyNonlinear(void)
{
  ToySpec spec = ToyLinear();

  spec.cubic_y = 0.6;
  spec.mixed = 0.3;
  spec.cubic_u = 0.1;
  return spec;
}

static Dense Tridiagonal(int n, double below, double diagonal, double above)
{
  const Dense A = DenseScale(diagonal, DenseIdentity(n));

  for (int i = 1; i < n; i++) {
    ENTRY(A, i, i - 1) = below;
    ENTRY(A, i - 1, i) = above;
  }
  return A;
}

/* The mass matrix of linear elements, times a factor. */
static Dense Mass(const ToySpec *spec, int n, double factor)
{
  const double h = factor / (n + 1);

  return spec->euclidean ? DenseIdentity(n) : Tridiagonal(n, h / 6, 2 * h / 3, h / 6);
}

/* The difference quotients on the edges from `first` to before `end`. */
static Dense Slope(int n, int first, int end)
{
  const Dense D = DenseZero(PetscMax(end - first, 1), n);

  for (int i = first; i < end; i++) {
    ENTRY(D, i - first, i) = -(n + 1);
    ENTRY(D, i - first, i + 1) = n + 1;
  }
  return D;
}

/* A field that is rough on the left and smooth on the right. */
static Dense Truth(int n, uint64_t seed)
{
  const Dense a = DenseRandom(4, 1, &seed), u = DenseZero(n, 1);

  for (int i = 0; i < n; i++) {
    const double x = (i + 1.0) / (n + 1);

    u.at[i] = 0.3 + 0.2 * a.at[0] + 0.4 * sin(3 * x + a.at[1]) +
              (0.8 + 0.1 * a.at[2]) * exp(-8 * x * x) * sin(14 * x + 0.5 * a.at[3]);
  }
  return u;
}

void ToyMeasure(Toy *toy, int sample)
{
  ToySample *s = &toy->samples[sample];
  const Dense exact = DenseMul(s->C, ToyState(toy, s->truth));
  uint64_t seed = 7919 * toy->spec.seed + (uint64_t)sample;
  double largest = 0;

  for (int i = 0; i < exact.rows; i++) largest = fmax(largest, fabs(exact.at[i]));
  s->data = DenseRandom(exact.rows, toy->spec.repeats, &seed);
  for (int j = 0; j < s->data.columns; j++)
    DenseAssign(DenseColumn(s->data, j), DenseAdd(exact, toy->spec.noise * largest, DenseColumn(s->data, j)));
}

static ToySample Setting(const ToySpec *spec, int sensors, double factor)
{
  return (ToySample){.C = DenseInterpolation(sensors, spec->states),
                     .misfit_norm = Mass(spec, sensors, factor),
                     .loss_norm = Mass(spec, spec->controls, 1 / factor)};
}

static void DefinePenalties(Toy *toy)
{
  const int n = toy->spec.controls;

  toy->K[0] = DenseIdentity(n);
  toy->K[1] = Slope(n, 0, toy->spec.penalties == 2 ? n - 1 : n / 2);
  toy->K[2] = Slope(n, n / 2, n - 1);
  for (int i = 0; i < TOY_PENALTIES; i++)
    toy->M[i] = Mass(&toy->spec, toy->K[i].rows, (toy->K[i].rows + 1.0) / (n + 1));
}

void ToyDefine(MPI_Comm comm, ToySpec spec, Toy *toy)
{
  const size_t mark = DenseMark();
  const double d = spec.diffusion * pow(spec.states + 1, 2), a = spec.advection * (spec.states + 1);
  const ToySample even = Setting(&spec, spec.sensors, 1), odd = Setting(&spec, spec.sensors / 2 + 1, 1.7);

  *toy = (Toy){.comm = comm, .spec = spec, .mark = mark};
  toy->A = Tridiagonal(spec.states, -d - a, 1 + 2 * d + a, -d);
  toy->B = DenseInterpolation(spec.states, spec.controls);
  toy->f = DenseScale(spec.source, Truth(spec.states, 0));
  toy->lower = DenseConstant(spec.controls, spec.lower < spec.upper ? spec.lower : PETSC_NINFINITY);
  toy->upper = DenseConstant(spec.controls, spec.lower < spec.upper ? spec.upper : PETSC_INFINITY);
  DefinePenalties(toy);
  for (int k = 0; k < PetscMax(spec.samples, 1); k++) {
    toy->samples[k] = spec.per_sample && k % 2 ? odd : even;
    toy->samples[k].truth = Truth(spec.controls, 104729 * spec.seed + (uint64_t)k);
    ToyMeasure(toy, k);
  }
}

void ToyDefineDiagonal(MPI_Comm comm, int size, int penalties, const char options[], Toy *toy)
{
  const ToySpec spec = {.states = size,
                        .controls = size,
                        .sensors = size,
                        .samples = 1,
                        .repeats = 1,
                        .penalties = penalties,
                        .euclidean = 1,
                        .options = options};

  ToyDefine(comm, spec, toy);
  for (int i = 0; i < penalties; i++) {
    toy->K[i] = DenseZero(size, size);
    toy->M[i] = DenseIdentity(size);
    for (int j = i; j < size; j += penalties) ENTRY(toy->K[i], j, j) = 1;
  }
}
