/* P1 elements on a grid of vertices, whose cells are cut from south-west to north-east.

   The six neighbours of a vertex form a ring: east, north-east, north, west, south-west and south. Neighbours r and r +
   1 make a triangle with the vertex, and the edge from the one to the other is parallel to the edge from the vertex to
   neighbour r + 2. */
#ifndef BILINEAR_MESH_H
#define BILINEAR_MESH_H

#include "common/rows.h"

#define RING 6

/* Creates the consistent mass matrix. */
PetscErrorCode MeshCreateMass(const Grid *grid, Mat *mass);

/* Creates the mass matrix of the interior vertices, with the identity on the boundary. */
PetscErrorCode MeshCreateInteriorMass(const Grid *grid, Mat *mass);

/* Sets up the mesh with half as many cells a side. Its `dm` is NULL if that mesh would be too coarse to be of use. */
PetscErrorCode MeshCoarsen(const Grid *fine, Grid *coarse);

/* Creates the matrix that evaluates coarse P1 functions at the fine vertices. */
PetscErrorCode MeshCreateInterpolation(const Grid *coarse, const Grid *fine, Mat *interpolation);

/* Neighbour r, for any r >= 0. It may be outside the grid. */
static inline Point MeshNeighbour(Point vertex, PetscInt r)
{
  static const PetscInt east[RING] = {1, 1, 0, -1, -1, 0}, north[RING] = {0, 1, 1, 0, -1, -1};

  return (Point){{vertex.at[0] + east[r % RING], vertex.at[1] + north[r % RING], 0}};
}

static inline PetscBool MeshHasTriangle(const Grid *grid, Point vertex, PetscInt r)
{
  return GridContains(grid, MeshNeighbour(vertex, r)) ? GridContains(grid, MeshNeighbour(vertex, r + 1)) : PETSC_FALSE;
}

static inline PetscBool MeshIsInterior(const Grid *grid, Point vertex)
{
  for (PetscInt a = 0; a < 2; a++)
    if (vertex.at[a] < 1 || vertex.at[a] > grid->points[a] - 2) return PETSC_FALSE;
  return PETSC_TRUE;
}

#endif
