/* The per-key loops of the Redis protocol. fallback_resp.py documents them. */
#ifndef VSBBF_RESP_H
#define VSBBF_RESP_H

#include "framing.h"

#define MAX_BATCH_COMMANDS 1024
#define MAX_DIGITS 10

/* A line of this type and a plain number. Returns what follows it, or NULL. */
INLINE const uint8_t *read_number(const uint8_t *at, const uint8_t *end, uint8_t type, size_t *out) {
    if (end - at < 4 || *at++ != type) return NULL;
    const uint8_t *first = at;
    uint64_t value = 0;
    while (at < end && at - first < MAX_DIGITS && (uint8_t)(*at - '0') < 10)
        value = value * 10 + (uint8_t)(*at++ - '0');
    if (at == first || (*first == '0' && at - first > 1) || value > UINT32_MAX) return NULL;
    if (end - at < 2 || at[0] != '\r' || at[1] != '\n') return NULL;
    *out = (size_t)value;
    return at + 2;
}

/* A whole, well-formed bulk string. Returns what follows it, or NULL. */
INLINE const uint8_t *read_argument(const uint8_t *at, const uint8_t *end, span_t *argument) {
    at = read_number(at, end, '$', &argument->size);
    if (!at || end - at < 2 || argument->size > (size_t)(end - at - 2)) return NULL;
    argument->data = at;
    at += argument->size;
    return at[0] == '\r' && at[1] == '\n' ? at + 2 : NULL;
}

static size_t digest_arguments(const uint8_t **from, const uint8_t *end, uint8_t *digests, bounds_t most) {
    const uint8_t *at = *from, *next;
    span_t arguments[MAX_SPANS];
    size_t count = 0, found;
    do {
        for (found = 0; found < MAX_SPANS && has_room(most, count + found, at - *from); found++) {
            if (!(next = read_argument(at, end, arguments + found))) break;
            if (arguments[found].size > most.key_bytes) break;
            at = next;
        }
        digest_many(arguments, found, end, digests + count * DIGEST_BYTES);
        count += found;
    } while (found == MAX_SPANS);
    *from = at;
    return count;
}

INLINE int is_command(span_t argument, const char *name) {
    if (argument.size != strlen(name)) return 0;
    for (size_t i = 0; i < argument.size; i++) {
        uint8_t letter = argument.data[i];
        if ((letter >= 'a' && letter <= 'z' ? letter - 32 : letter) != name[i]) return 0;
    }
    return 1;
}

/* As BATCH_COMMANDS in fallback_resp.py. */
static const struct {
    const char *name;
    int kind, is_single;
} batch_commands[] = {
    {"BF.EXISTS", 0, 1}, {"BF.MEXISTS", 0, 0}, {"BF.ADD", 1, 1}, {"BF.MADD", 1, 0},
    {"SISMEMBER", 2, 1}, {"SMISMEMBER", 2, 0}, {"SADD", 3, 0},   {"SREM", 4, 0},
};
#define BATCH_COMMANDS (sizeof batch_commands / sizeof *batch_commands)

typedef struct {
    int kind;
    span_t name;
    size_t keys, commands;
    uint32_t reply_lengths[MAX_BATCH_COMMANDS];
} command_batch_t;

/* Returns what follows the batch. */
static const uint8_t *read_commands(const uint8_t *at, const uint8_t *end, uint8_t *digests,
                                    bounds_t most, command_batch_t *batch) {
    for (batch->keys = batch->commands = 0; batch->commands < MAX_BATCH_COMMANDS;) {
        size_t arguments;
        span_t command, name;
        const uint8_t *next = read_number(at, end, '*', &arguments);
        if (!next || arguments < 3 || arguments - 2 > most.keys - batch->keys) break;
        if (!(next = read_argument(next, end, &command))) break;
        if (!(next = read_argument(next, end, &name))) break;

        size_t known = 0;
        while (known < BATCH_COMMANDS && !is_command(command, batch_commands[known].name)) known++;
        if (known == BATCH_COMMANDS) break;
        const int kind = batch_commands[known].kind, single = batch_commands[known].is_single;
        if (single && arguments != 3) break;
        if (batch->commands && (kind != batch->kind || name.size != batch->name.size ||
                                memcmp(name.data, batch->name.data, name.size)))
            break;

        bounds_t these = {arguments - 2, most.key_bytes};
        if (digest_arguments(&next, end, digests + batch->keys * DIGEST_BYTES, these) != these.keys) break;
        batch->kind = kind;
        batch->name = name;
        batch->keys += these.keys;
        batch->reply_lengths[batch->commands++] = single ? 0 : (uint32_t)these.keys;
        at = next;
    }
    return at;
}

static uint8_t *encode_count(uint8_t *out, uint32_t count) {
    uint8_t digits[MAX_DIGITS];
    size_t size = 0;
    do digits[size++] = (uint8_t)('0' + count % 10);
    while (count /= 10);
    *out++ = '*';
    while (size) *out++ = digits[--size];
    memcpy(out, "\r\n", 2);
    return out + 2;
}

#endif
