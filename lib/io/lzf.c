/* A decoder for LZF, which h5py offers as compression="lzf" and HDF5 itself lacks.

   The stream is a series of items, each led by a byte c. If c < 32, then c + 1 literal bytes follow. Otherwise the item
   repeats earlier output: its length less 2 is c's top three bits, plus the next byte if those are all set, and its
   distance less 1 is c's low five bits followed by one more byte. */
#include "io/io.h"

#define LZF_FILTER 32000 /* the number that The HDF Group has assigned */

/* Gives the decoded length, or 0 for a broken stream. With no `out` it only measures. */
static size_t Decode(const unsigned char in[], size_t size, unsigned char out[])
{
  size_t from = 0, to = 0;

  while (from < size) {
    const size_t lead = in[from++];
    size_t length = lead >> 5, distance;

    if (!length) {
      if (lead + 1 > size - from) return 0;
      if (out) memcpy(out + to, in + from, lead + 1);
      from += lead + 1;
      to += lead + 1;
      continue;
    }
    if (length == 7 && from < size) length += in[from++];
    if (from == size) return 0;
    distance = ((lead & 31) << 8) + in[from++] + 1;
    if (distance > to) return 0;
    for (size_t i = to; out && i < to + length + 2; i++) out[i] = out[i - distance];
    to += length + 2;
  }
  return to;
}

static size_t Filter(unsigned flags, size_t count, const unsigned parameters[], size_t size, size_t *capacity,
                     void **buffer)
{
  const size_t length = (flags & H5Z_FLAG_REVERSE) ? Decode(*buffer, size, NULL) : 0;
  void *decoded = length ? H5allocate_memory(length, 0) : NULL;

  (void)count;
  (void)parameters;
  if (!decoded) return 0;
  Decode(*buffer, size, decoded);
  H5free_memory(*buffer);
  *buffer = decoded;
  *capacity = length;
  return length;
}

void BlvRegisterLZF(void)
{
  static const H5Z_class2_t decoder = {H5Z_CLASS_T_VERS, LZF_FILTER, 0, 1, "lzf", NULL, NULL, Filter};

  if (H5Zfilter_avail(LZF_FILTER) <= 0) H5Zregister(&decoder);
}
