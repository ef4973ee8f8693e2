#include "kkt/basis.h"

enum { STRIP = 512 }; /* rows at a time, so that they stay in the cache */

PetscErrorCode BlvBlockCreate(Vec layout, PetscInt columns, BlvBlock *block)
{
  PetscCall(VecGetLocalSize(layout, &block->rows));
  BlvCallAll(BlvComm(layout), PetscMalloc1((size_t)block->rows * (size_t)columns + 1, &block->values));
  return PETSC_SUCCESS;
}

PetscErrorCode BlvBlockDestroy(BlvBlock *block)
{
  return PetscFree(block->values);
}

BlvBlock BlvBlockFrom(BlvBlock block, PetscInt column)
{
  return (BlvBlock){block.rows, block.values + (size_t)column * (size_t)block.rows};
}

PetscErrorCode BlvBlockSet(BlvBlock block, PetscInt column, Vec v)
{
  const PetscScalar *values;

  PetscCall(VecGetArrayRead(v, &values));
  PetscCall(PetscArraycpy(BlvBlockFrom(block, column).values, values, block.rows));
  return VecRestoreArrayRead(v, &values);
}

PetscErrorCode BlvBlockGet(BlvBlock block, PetscInt column, Vec v)
{
  PetscScalar *values;

  PetscCall(VecGetArrayWrite(v, &values));
  PetscCall(PetscArraycpy(values, BlvBlockFrom(block, column).values, block.rows));
  return VecRestoreArrayWrite(v, &values);
}

PetscErrorCode BlvBlockCombine(BlvBlock block, PetscInt k, PetscInt m, const PetscReal coefficients[], BlvBlock out)
{
  PetscCall(BlvBegin(BLV_EVENT_BASIS));
  BlvGemm("N", block.rows, m, k, block.values, block.rows, coefficients, k, 0, out.values, out.rows);
  PetscCall(PetscLogFlops(2.0 * (double)block.rows * (double)k * (double)m));
  return BlvEnd(BLV_EVENT_BASIS);
}

PetscErrorCode BlvBlockProject(BlvBlock block, PetscInt k, BlvBlock other, PetscInt m, PetscReal out[])
{
  PetscCall(BlvBegin(BLV_EVENT_BASIS));
  BlvGemm("T", k, m, block.rows, block.values, block.rows, other.values, other.rows, 0, out, k);
  PetscCall(PetscLogFlops(2.0 * (double)block.rows * (double)k * (double)m));
  return BlvEnd(BLV_EVENT_BASIS);
}

PetscErrorCode BlvBlockTransform(BlvBlock block, PetscInt k, PetscInt m, const PetscReal coefficients[])
{
  PetscReal *strip;

  PetscCall(BlvBegin(BLV_EVENT_BASIS));
  PetscCall(PetscMalloc1((size_t)STRIP * (size_t)m + 1, &strip));
  for (PetscInt row = 0; row < block.rows; row += STRIP) {
    const PetscInt rows = PetscMin(STRIP, block.rows - row);

    BlvGemm("N", rows, m, k, block.values + row, block.rows, coefficients, k, 0, strip, rows);
    for (PetscInt j = 0; j < m; j++)
      PetscCall(PetscArraycpy(BlvBlockFrom(block, j).values + row, strip + j * rows, rows));
  }
  PetscCall(PetscFree(strip));
  PetscCall(PetscLogFlops(2.0 * (double)block.rows * (double)k * (double)m));
  return BlvEnd(BLV_EVENT_BASIS);
}
