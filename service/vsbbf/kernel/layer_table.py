"""Lays out the table that describes a layer to the kernel. It is `table_t` in c/probes.h.

The table is an array of 64-bit words: the end, the stride and the salt, and then three arrays that
are indexed by block. They hold each block's offset in bits, its mask and its number of set bits.
"""

POINT_BITS = 52
OFFSETS = 3
MASKS = OFFSETS + POINT_BITS
ONES = MASKS + POINT_BITS
