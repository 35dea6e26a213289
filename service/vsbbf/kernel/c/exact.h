/* The per-key loops of an exact filter: its write buffer, merging, and searching a run on disk.
 * fallback_exact.py documents them, and docs/data-directory.md defines a run's blocks. */
#ifndef VSBBF_EXACT_H
#define VSBBF_EXACT_H

#include <Python.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#include "probes.h"

/* As in kernel/exact_layout.py. */
enum { UNKNOWN = 1, ADDED = 2, REMOVED = 3 };
enum { RUN_BLOCK_BYTES = 1024, RUN_BLOCK_ENTRIES = 63, REMOVED_AT = 1008, CHECKSUM_AT = 1016 };
enum { SEARCHED = -1, NOT_CACHED = -2, READ_FAILED = -3 };

#define WINDOW_KEYS 64

INLINE int is_same(const uint8_t *one, const uint8_t *other) { return memcmp(one, other, DIGEST_BYTES) == 0; }

INLINE int is_below(const uint8_t *one, const uint8_t *other) {
    const uint64_t high = load64(one), other_high = load64(other);
    return (high < other_high) | ((high == other_high) & (load64(one + 8) < load64(other + 8)));
}

static PyObject *refuse_sizes(void) { return PyErr_Format(PyExc_ValueError, "the buffers' sizes do not match"); }

/* The write buffer is a hash table with linear probing. A slot whose state is 0 is empty. */

typedef struct {
    Py_buffer slots, slot_states, digests, states;
    unsigned long long seed;
} buffer_args_t;

static int check_buffer_args(const buffer_args_t *a) {
    const Py_ssize_t size = a->slot_states.len;
    return size > 0 && (size & (size - 1)) == 0 && a->slots.len == size * DIGEST_BYTES &&
           a->digests.len == a->states.len * DIGEST_BYTES;
}

static void release_buffer_args(buffer_args_t *a) {
    PyBuffer_Release(&a->slots);
    PyBuffer_Release(&a->slot_states);
    PyBuffer_Release(&a->digests);
    PyBuffer_Release(&a->states);
}

/* The seed is secret, so nobody can choose digests that crowd into one place. */
INLINE size_t prefetch_home(const buffer_args_t *a, const uint8_t *digest) {
    const size_t home = remix(avalanche(load64(digest) ^ a->seed) + load64(digest + 8)) & (a->slot_states.len - 1);
    __builtin_prefetch((uint8_t *)a->slot_states.buf + home);
    __builtin_prefetch((uint8_t *)a->slots.buf + home * DIGEST_BYTES);
    return home;
}

/* Returns the slot that has the digest or would get it, or -1 if the table is full without it. */
INLINE Py_ssize_t find_slot(const buffer_args_t *a, const uint8_t *digest, size_t slot) {
    const uint8_t *slots = a->slots.buf, *slot_states = a->slot_states.buf;
    const size_t size = (size_t)a->slot_states.len;
    for (size_t tried = 0; tried < size; tried++, slot = (slot + 1) & (size - 1))
        if (!slot_states[slot] || is_same(slots + slot * DIGEST_BYTES, digest)) return (Py_ssize_t)slot;
    return -1;
}

static PyObject *buffer_put(PyObject *module, PyObject *args) {
    buffer_args_t a;
    if (!PyArg_ParseTuple(args, "w*w*Ky*w*", &a.slots, &a.slot_states, &a.seed, &a.digests, &a.states)) return NULL;
    const uint8_t *digests = a.digests.buf;
    uint8_t *slots = a.slots.buf, *slot_states = a.slot_states.buf, *states = a.states.buf;
    Py_ssize_t filled = 0, slot = check_buffer_args(&a) ? 0 : -1;
    for (Py_ssize_t start = 0; start < a.states.len && slot >= 0; start += WINDOW_KEYS) {
        const Py_ssize_t width = Py_MIN(a.states.len - start, WINDOW_KEYS);
        size_t homes[WINDOW_KEYS];
        for (Py_ssize_t i = 0; i < width; i++) homes[i] = prefetch_home(&a, digests + (start + i) * DIGEST_BYTES);
        for (Py_ssize_t i = start; i < start + width; i++) {
            if (!states[i]) continue;
            if ((slot = find_slot(&a, digests + i * DIGEST_BYTES, homes[i - start])) < 0) break;
            const uint8_t before = slot_states[slot];
            memmove(slots + slot * DIGEST_BYTES, digests + i * DIGEST_BYTES, DIGEST_BYTES);
            slot_states[slot] = states[i];
            states[i] = states[i] != before;
            filled += !before;
        }
    }
    release_buffer_args(&a);
    return slot < 0 ? refuse_sizes() : PyLong_FromSsize_t(filled);
}

static PyObject *buffer_get(PyObject *module, PyObject *args) {
    buffer_args_t a;
    if (!PyArg_ParseTuple(args, "y*y*Ky*w*", &a.slots, &a.slot_states, &a.seed, &a.digests, &a.states)) return NULL;
    const uint8_t *digests = a.digests.buf, *slot_states = a.slot_states.buf;
    uint8_t *states = a.states.buf;
    const int fits = check_buffer_args(&a);
    for (Py_ssize_t next = 0; fits && next < a.states.len;) {
        size_t keys[WINDOW_KEYS], homes[WINDOW_KEYS], count = 0;
        for (; next < a.states.len && count < WINDOW_KEYS; next++) {
            keys[count] = (size_t)next;
            count += states[next] == UNKNOWN;
        }
        for (size_t i = 0; i < count; i++) homes[i] = prefetch_home(&a, digests + keys[i] * DIGEST_BYTES);
        for (size_t i = 0; i < count; i++) {
            const Py_ssize_t slot = find_slot(&a, digests + keys[i] * DIGEST_BYTES, homes[i]);
            if (slot >= 0 && slot_states[slot]) states[keys[i]] = slot_states[slot];
        }
    }
    release_buffer_args(&a);
    return fits ? Py_NewRef(Py_None) : refuse_sizes();
}

/* Merging. */

typedef struct {
    Py_buffer digests, states;
} entries_t;

static size_t merge_two(const entries_t *older, const entries_t *newer, uint8_t *digests, uint8_t *states) {
    const uint8_t *old = older->digests.buf, *new = newer->digests.buf;
    const uint8_t *old_states = older->states.buf, *new_states = newer->states.buf;
    const size_t old_count = (size_t)older->states.len, new_count = (size_t)newer->states.len;
    size_t i = 0, j = 0, count = 0;
    for (; i < old_count && j < new_count; count++) {
        const uint8_t *one = old + i * DIGEST_BYTES, *other = new + j * DIGEST_BYTES;
        const int takes_old = is_below(one, other);
        memcpy(digests + count * DIGEST_BYTES, takes_old ? one : other, DIGEST_BYTES);
        states[count] = *(takes_old ? old_states + i : new_states + j);
        i += !is_below(other, one);
        j += !takes_old;
    }
    const entries_t *rest = i < old_count ? older : newer;
    const size_t at = i < old_count ? i : j, left = (size_t)rest->states.len - at;
    if (left) {
        memcpy(digests + count * DIGEST_BYTES, (uint8_t *)rest->digests.buf + at * DIGEST_BYTES, left * DIGEST_BYTES);
        memcpy(states + count, (uint8_t *)rest->states.buf + at, left);
    }
    return count + left;
}

static PyObject *merge_entries(PyObject *module, PyObject *args) {
    entries_t all[3], *older = all, *newer = all + 1, *merged = all + 2;
    if (!PyArg_ParseTuple(args, "(y*y*)(y*y*)(w*w*)", &older->digests, &older->states, &newer->digests,
                          &newer->states, &merged->digests, &merged->states))
        return NULL;
    int fits = merged->states.len == older->states.len + newer->states.len;
    for (int i = 0; i < 3; i++) fits &= all[i].digests.len == all[i].states.len * DIGEST_BYTES;
    size_t count = 0;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        count = merge_two(older, newer, merged->digests.buf, merged->states.buf);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < 3; i++) {
        PyBuffer_Release(&all[i].digests);
        PyBuffer_Release(&all[i].states);
    }
    return fits ? PyLong_FromSize_t(count) : refuse_sizes();
}

/* Searching a run. Blocks are read, not mapped: a failing disk is then an error and no SIGBUS. */

typedef struct {
    int descriptor, has_removals, may_wait;
    const uint8_t *index;
    size_t index_entries;
    unsigned long long stride, blocks, salt;
    Py_ssize_t reads;
} run_t;

static ssize_t read_block(const run_t *run, uint64_t number, uint8_t *block, int may_wait) {
    const off_t offset = (off_t)(number * RUN_BLOCK_BYTES);
    ssize_t size = -1;
    if (may_wait) {
        do size = pread(run->descriptor, block, RUN_BLOCK_BYTES, offset);
        while (size < 0 && errno == EINTR);
        return size;
    }
    errno = ENOTSUP;
#if defined(__linux__) && defined(RWF_NOWAIT)
    size = preadv2(run->descriptor, &(struct iovec){block, RUN_BLOCK_BYTES}, 1, offset, RWF_NOWAIT);
#endif
    return size;
}

/* For each key, count the index entries that are at most its word. The searches take their steps
 * together, so that they wait for memory together. */
INLINE void count_entries_up_to(const run_t *run, const uint64_t *words, size_t *counts, size_t keys) {
    for (size_t i = 0; i < keys; i++) counts[i] = 0;
    for (size_t size = run->index_entries; size > 1; size -= size / 2)
        for (size_t i = 0; i < keys; i++)
            counts[i] += (size / 2) & -(size_t)(load64(run->index + (counts[i] + size / 2) * 8) <= words[i]);
    for (size_t i = 0; i < keys; i++) counts[i] += load64(run->index + counts[i] * 8) <= words[i];
}

/* Bisect the blocks from `low` to before `high`. With a whole index, that is nearly always one. */
static int64_t search_blocks(run_t *run, const uint8_t *digest, uint64_t low, uint64_t high, uint8_t *state) {
    while (low < high) {
        const uint64_t number = low + (high - low) / 2;
        uint8_t block[RUN_BLOCK_BYTES], checksum[DIGEST_BYTES];
        const ssize_t size = read_block(run, number, block, run->may_wait);
        if (size < RUN_BLOCK_BYTES) return !run->may_wait ? NOT_CACHED : size < 0 ? READ_FAILED : (int64_t)number;
        run->reads++;
        size_t below = 0; /* Two rounds of comparisons that need not wait for each other. */
        for (size_t step = 8; step; step /= 8) {
            const uint8_t *first = block + (below + step - 1) * DIGEST_BYTES;
            for (size_t i = 0; i < 7; i++) below += step * is_below(first + i * step * DIGEST_BYTES, digest);
        }
        const int is_found = below < RUN_BLOCK_ENTRIES && is_same(block + below * DIGEST_BYTES, digest);
        /* A plain find needs no checksum: damage makes up no digest but a pattern, such as zeros. */
        if (!is_found || run->has_removals || load64(digest) == load64(digest + 8)) {
            digest_key(block, CHECKSUM_AT, checksum);
            if ((load64(checksum) ^ (run->salt + number)) != load64(block + CHECKSUM_AT)) return (int64_t)number;
        }
        if (is_found) *state = run->has_removals && load64(block + REMOVED_AT) >> below & 1 ? REMOVED : ADDED;
        if (is_found || (below > 0 && below < RUN_BLOCK_ENTRIES)) break;
        if (below) low = number + 1;
        else high = number;
    }
    return SEARCHED;
}

/* If the first block is not cached, ask for all at once, which a disk serves faster than in turn. */
static void prefetch_if_cold(const run_t *run, const uint64_t *lows, const uint64_t *highs, size_t count) {
#ifdef POSIX_FADV_WILLNEED
    uint8_t block[RUN_BLOCK_BYTES];
    if (run->may_wait && count > 1 && read_block(run, (lows[0] + highs[0]) / 2, block, 0) < 0 && errno == EAGAIN)
        for (size_t i = 0; i < count; i++)
            posix_fadvise(run->descriptor, (off_t)((lows[i] + highs[i]) / 2 * RUN_BLOCK_BYTES), RUN_BLOCK_BYTES,
                          POSIX_FADV_WILLNEED);
#endif
}

static int64_t search_keys(run_t *run, const uint8_t *digests, uint8_t *states, size_t total) {
    for (size_t next = 0; next < total;) {
        size_t keys[WINDOW_KEYS], counts[WINDOW_KEYS], count = 0;
        uint64_t words[WINDOW_KEYS], lows[WINDOW_KEYS], highs[WINDOW_KEYS];
        for (; next < total && count < WINDOW_KEYS; next++) {
            keys[count] = next;
            words[count] = load64(digests + next * DIGEST_BYTES);
            count += states[next] == UNKNOWN;
        }
        count_entries_up_to(run, words, counts, count);
        for (size_t i = 0; i < count; i++) {
            highs[i] = Py_MIN(counts[i] * run->stride, run->blocks);
            /* Digests that share their first word can fill many blocks. */
            if (counts[i] && load64(run->index + (counts[i] - 1) * 8) == words[i]) {
                if (words[i]--) count_entries_up_to(run, words + i, counts + i, 1);
                else counts[i] = 0;
            }
            lows[i] = counts[i] ? (counts[i] - 1) * run->stride : 0;
        }
        prefetch_if_cold(run, lows, highs, count);
        for (size_t i = 0; i < count; i++) {
            const int64_t outcome = search_blocks(run, digests + keys[i] * DIGEST_BYTES, lows[i], highs[i], states + keys[i]);
            if (outcome != SEARCHED) return outcome;
        }
    }
    return SEARCHED;
}

static PyObject *search_run(PyObject *module, PyObject *args) {
    run_t run = {0};
    Py_buffer index, digests, states;
    PyObject *result;
    if (!PyArg_ParseTuple(args, "i(y*KKKp)y*w*p", &run.descriptor, &index, &run.stride, &run.blocks, &run.salt,
                          &run.has_removals, &digests, &states, &run.may_wait))
        return NULL;
    run.index = index.buf;
    run.index_entries = (size_t)index.len / 8;
    if (!run.index_entries || digests.len != states.len * DIGEST_BYTES) {
        result = refuse_sizes();
    } else {
        PyThreadState *saved = run.may_wait ? PyEval_SaveThread() : NULL;
        const int64_t outcome = search_keys(&run, digests.buf, states.buf, (size_t)states.len);
        if (saved) PyEval_RestoreThread(saved); /* It keeps errno. */
        result = outcome == READ_FAILED ? PyErr_SetFromErrno(PyExc_OSError)
                                        : Py_BuildValue("nL", run.reads, (long long)outcome);
    }
    PyBuffer_Release(&index);
    PyBuffer_Release(&digests);
    PyBuffer_Release(&states);
    return result;
}

#endif
