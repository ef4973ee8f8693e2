/* The rules' criteria for a toy's first sample, from dense algebra alone. */
#ifndef TESTS_SPECTRUM_H
#define TESTS_SPECTRUM_H

#include "support/reference.h"

typedef enum { DISCREPANCY, LCURVE, GCV, QUASIOPTIMALITY, RULES } Rule;

/* A linear toy in standard form, by its singular value decomposition. A nonlinear one has no values. */
typedef struct {
  const Toy *toy;
  const PetscReal *ratios;
  Dense mean;
  Dense values, coefficients; /* the singular values, and the data along the left vectors */
  Dense controls;             /* the right vectors, as controls */
  double unreachable;         /* the squared norm of the rest of the data */
} Spectrum;

Spectrum SpectrumOf(const Toy *toy, const PetscReal ratios[]);
Dense SpectrumControl(const Spectrum *spectrum, double s);

/* At s = log factor: the root-mean-square misfit, minus the L-curve's curvature, the GCV function, or |du/ds|. */
double SpectrumCriterion(const Spectrum *spectrum, Rule rule, double s);

#endif
