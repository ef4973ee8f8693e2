/* Sparse matrices whose columns are the points of a grid. Each rank computes its own rows, so nothing is sent. */
#ifndef PLUGINS_ROWS_H
#define PLUGINS_ROWS_H

#include "grid.h"

#define ROW_CAPACITY 27

typedef struct {
  const Grid *grid; /* of the columns */
  PetscInt count, columns[ROW_CAPACITY];
  PetscScalar values[ROW_CAPACITY];
} Row;

/* Adds the entries of the row with this local index. Their columns must be the same at every call. */
typedef void RowFn(PetscInt index, const void *ctx, Row *row);

/* Creates and assembles an AIJ matrix with `rows` local rows, which has room for its entries and no more. */
PetscErrorCode RowsCreateMatrix(const Grid *grid, PetscInt rows, RowFn *function, const void *ctx, Mat *matrix);

/* Replaces the values of such a matrix. */
PetscErrorCode RowsFillMatrix(const Grid *grid, RowFn *function, const void *ctx, Mat matrix);

/* Adds to the entry for a point. Points outside the grid are ignored. */
static inline void RowAdd(Row *row, Point point, PetscScalar value)
{
  const Grid *grid = row->grid;
  PetscInt column, entry = 0;

  if (BlockContains(&grid->owned, point)) column = grid->offset + BlockIndex(&grid->owned, point);
  else if (GridContains(grid, point)) column = GridFindIndex(grid, point);
  else return;
  while (entry < row->count && row->columns[entry] != column) entry++;
  if (entry == row->count) {
    row->columns[row->count] = column;
    row->values[row->count++] = 0;
  }
  row->values[entry] += value;
}

#endif
