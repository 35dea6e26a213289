/* Answers for one key, straight from the Python objects that make up a filter.
 *
 * A filter's Core, Generations and Layers derive from the three types here, so this code and the
 * Python code read and write the same fields, and no copy can go stale. Once it has read the clock,
 * a call runs no Python code and keeps the GIL, so it needs no lock. Whatever needs a decision, such
 * as growth, is DECLINED with nothing changed, and left to filter/core.py, which is also the oracle. */
#ifndef VSBBF_SINGLE_KEY_H
#define VSBBF_SINGLE_KEY_H

#include <Python.h>
#include <math.h>
#include <time.h>

#include "probes.h"

enum { FAILED = -1, NO = 0, YES = 1, DECLINED = 2 };

#define GROUP_PROBES 10
#define FEW_PROBES 3

typedef struct {
    PyObject_HEAD
    Py_buffer table, bits;
    char is_bound;
    long long count;
} layer_t;

typedef struct {
    PyObject_HEAD
    PyObject *layers;
    long long number, count, active, room;
} generation_t;

typedef struct {
    PyObject_HEAD
    PyObject *generations, *clock;
    double window_seconds, clock_epoch;
    int clock_id;
    long long redated_until, inserted_keys, queried_keys, present_keys;
} core_t;

static PyTypeObject layer_type, generation_type, core_type;

/* Python code can put anything in a field, so each object is checked as it is reached. */
INLINE void *as_instance(PyObject *object, PyTypeObject *type) {
    return object && (Py_TYPE(object)->tp_base == type || PyObject_TypeCheck(object, type)) ? object : NULL;
}

INLINE Py_ssize_t length_of(PyObject *list) {
    return list && PyList_CheckExact(list) ? PyList_GET_SIZE(list) : 0;
}

INLINE layer_t *layer_at(const generation_t *generation, Py_ssize_t index) {
    layer_t *layer = as_instance(PyList_GET_ITEM(generation->layers, index), &layer_type);
    return layer && layer->is_bound ? layer : NULL;
}

INLINE generation_t *generation_at(const core_t *core, Py_ssize_t slot) {
    generation_t *generation = as_instance(PyList_GET_ITEM(core->generations, slot), &generation_type);
    return generation && length_of(generation->layers) ? generation : NULL;
}

/* Goes through a key's probes in one layer, a group at a time. */
typedef struct {
    uint64_t hash, hash_step, point, least_point;
    uint64_t position[GROUP_PROBES];
    unsigned block[GROUP_PROBES];
} probes_t;

INLINE void begin_probes(probes_t *probes, const table_t *table, uint64_t h1, uint64_t h2) {
    probes->hash = h1 + table->salt;
    probes->hash_step = h2 | 1;
    probes->point = first_point(h2, table->stride);
    probes->least_point = 0;
}

/* Returns the size of the group. Most of a key's time is the wait for memory, so a whole group is
 * prefetched before any of it is read. Reading as we go was up to 30% slower. */
INLINE unsigned next_probes(probes_t *probes, const table_t *table, const uint8_t *bits, unsigned most) {
    const uint64_t end = table->end, stride = table->stride;
    unsigned count = 0;
    /* How many points lie before the end can depend on the key, and this loop's length must not. */
    for (; count < most && probes->least_point < end; count++) {
        probes->block[count] = block_of(probes->point, end);
        probes->position[count] = position_in(table, probes->block[count], probes->hash);
        __builtin_prefetch(bits + probes->position[count] / 8);
        probes->hash += probes->hash_step;
        probes->point += stride;
        probes->least_point += stride;
    }
    return count;
}

/* Returns 1 if the probe's bit is clear. A skipped probe has a mask of 0, and returns 0. */
INLINE uint64_t is_clear(const probes_t *probes, unsigned i, const table_t *table, const uint8_t *bits) {
    return ~(uint64_t)bits[probes->position[i] / 8] >> probes->position[i] % 8 & table->mask[probes->block[i]] & 1;
}

INLINE int layer_has(const layer_t *layer, uint64_t h1, uint64_t h2, unsigned first_group) {
    const table_t *table = layer->table.buf;
    const uint8_t *bits = layer->bits.buf;
    probes_t probes;
    begin_probes(&probes, table, h1, h2);
    for (unsigned count, most = first_group; (count = next_probes(&probes, table, bits, most)); most = GROUP_PROBES)
        for (unsigned i = 0; i < count; i++)
            if (is_clear(&probes, i, table, bits)) return NO;
    return YES;
}

/* Returns whether a bit changed. */
INLINE int layer_add(layer_t *layer, uint64_t h1, uint64_t h2) {
    table_t *table = layer->table.buf;
    uint8_t *bits = layer->bits.buf;
    uint64_t changed = 0;
    probes_t probes;
    begin_probes(&probes, table, h1, h2);
    for (unsigned count; (count = next_probes(&probes, table, bits, GROUP_PROBES));)
        for (unsigned i = 0; i < count; i++) {
            uint64_t flip = is_clear(&probes, i, table, bits);
            bits[probes.position[i] / 8] |= (uint8_t)(flip << probes.position[i] % 8);
            table->ones[probes.block[i]] += flip;
            changed |= flip;
        }
    return (int)changed;
}

/* Ask every layer but the one at index `skipped`. Most of them lack the key, and a few probes tell. */
INLINE int generation_has(const generation_t *generation, Py_ssize_t skipped, uint64_t h1, uint64_t h2) {
    for (Py_ssize_t index = PyList_GET_SIZE(generation->layers); index--;) {
        if (index == skipped) continue;
        const layer_t *layer = layer_at(generation, index);
        if (!layer) return DECLINED;
        if (layer_has(layer, h1, h2, FEW_PROBES)) return YES;
    }
    return NO;
}

/* Returns whether the key was new to this generation. */
INLINE int generation_add(generation_t *generation, uint64_t h1, uint64_t h2) {
    int has_room = generation->room > 0 && generation->active >= 0 &&
                   generation->active < PyList_GET_SIZE(generation->layers);
    int has = generation_has(generation, has_room ? (Py_ssize_t)generation->active : -1, h1, h2);
    if (has != NO) return has == YES ? NO : DECLINED;
    layer_t *layer = has_room ? layer_at(generation, (Py_ssize_t)generation->active) : NULL;
    if (!layer || layer->bits.readonly) return DECLINED;
    int is_new = layer_add(layer, h1, h2);
    layer->count += is_new;
    generation->count += is_new;
    generation->room -= is_new;
    return is_new;
}

/* Work out Core.current_number. This may run Python code. Returns YES, DECLINED or FAILED. */
static int read_clock(core_t *core, long long *now) {
    double seconds;
    struct timespec time;
    if (core->clock_id >= 0 && clock_gettime(core->clock_id, &time) == 0) {
        seconds = core->clock_epoch + ((double)time.tv_sec + (double)time.tv_nsec * 1e-9);
    } else {
        PyObject *clock = Py_XNewRef(core->clock);
        if (!clock) return DECLINED;
        PyObject *value = PyObject_CallNoArgs(clock);
        Py_DECREF(clock);
        if (!value) return FAILED;
        seconds = PyFloat_AsDouble(value);
        Py_DECREF(value);
        if (seconds == -1 && PyErr_Occurred()) return FAILED;
    }
    double number = floor(seconds * (double)(length_of(core->generations) - 1) / core->window_seconds);
    if (!(fabs(number) < 0x1p62)) return DECLINED;
    *now = (long long)number;
    return YES;
}

INLINE Py_ssize_t slot_of(long long number, Py_ssize_t slots) {
    Py_ssize_t slot = (Py_ssize_t)(number % slots);
    return slot < 0 ? slot + slots : slot;
}

/* Ask the live generations but `skipped`, newest first. `*found` is the one that has the key. */
INLINE int ring_has(const core_t *core, long long now, const generation_t *skipped, uint64_t h1,
                    uint64_t h2, generation_t **found) {
    const Py_ssize_t slots = PyList_GET_SIZE(core->generations);
    *found = NULL;
    for (Py_ssize_t left = slots, slot = slot_of(now, slots); left--; slot = (slot ? slot : slots) - 1) {
        generation_t *generation = generation_at(core, slot);
        if (!generation) return DECLINED;
        /* The order of the slots is that of the numbers, unless the clock has stepped back. */
        if (generation == skipped || generation->number <= (*found ? (*found)->number : now - slots)) continue;
        int has = generation_has(generation, -1, h1, h2);
        if (has == DECLINED) return DECLINED;
        if (has) *found = generation;
    }
    return *found != NULL;
}

/* Do as Core.query does. Without a window, `now` is 0. */
INLINE int core_has(core_t *core, long long now, const uint8_t *digest) {
    const uint64_t h1 = load64(digest), h2 = load64(digest + 8);
    const Py_ssize_t slots = length_of(core->generations);
    generation_t *generation;
    const layer_t *layer;
    int has = DECLINED;
    if (slots > 1)
        has = ring_has(core, now, NULL, h1, h2, &generation);
    else if (slots && (generation = generation_at(core, 0)))
        has = PyList_GET_SIZE(generation->layers) == 1 && (layer = layer_at(generation, 0))
                  ? layer_has(layer, h1, h2, GROUP_PROBES)
                  : generation_has(generation, -1, h1, h2);
    core->queried_keys += has != DECLINED;
    core->present_keys += has == YES;
    return has;
}

static int ring_add(core_t *core, long long now, uint64_t h1, uint64_t h2) {
    const Py_ssize_t slots = PyList_GET_SIZE(core->generations);
    long long number = now;
    for (Py_ssize_t slot = 0; slot < slots; slot++) {
        const generation_t *each = generation_at(core, slot);
        if (!each) return DECLINED;
        if (each->number > number && each->number > core->redated_until) number = each->number;
    }
    generation_t *current = generation_at(core, slot_of(number, slots)), *older;
    if (current->number < number) return DECLINED;
    int has_older = ring_has(core, now, current, h1, h2, &older);
    int is_new = has_older == DECLINED ? DECLINED : generation_add(current, h1, h2);
    if (is_new != YES || !has_older) return is_new;
    older->count -= older->count > 0;
    return NO;
}

/* Do as Core.insert does for a filter that has no journal. */
INLINE int core_add(core_t *core, long long now, const uint8_t *digest) {
    const uint64_t h1 = load64(digest), h2 = load64(digest + 8);
    const Py_ssize_t slots = length_of(core->generations);
    generation_t *generation;
    int is_new = DECLINED;
    if (slots > 1)
        is_new = ring_add(core, now, h1, h2);
    else if (slots && (generation = generation_at(core, 0)))
        is_new = generation_add(generation, h1, h2);
    core->inserted_keys += is_new != DECLINED;
    return is_new;
}

#endif
