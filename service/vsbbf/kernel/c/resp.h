/* The per-key loops of the Redis protocol. fallback_resp.py documents them. */
#ifndef VSBBF_RESP_H
#define VSBBF_RESP_H

#include "framing.h"

#define RUN_COMMANDS 1024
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
INLINE const uint8_t *read_word(const uint8_t *at, const uint8_t *end, span_t *word) {
    at = read_number(at, end, '$', &word->size);
    if (!at || end - at < 2 || word->size > (size_t)(end - at - 2)) return NULL;
    word->data = at;
    at += word->size;
    return at[0] == '\r' && at[1] == '\n' ? at + 2 : NULL;
}

static size_t digest_words(const uint8_t **from, const uint8_t *end, uint8_t *digests, bounds_t most) {
    const uint8_t *at = *from, *next;
    span_t words[MAX_SPANS];
    size_t count = 0, found;
    do {
        for (found = 0; found < MAX_SPANS && has_room(most, count + found, at - *from); found++) {
            if (!(next = read_word(at, end, words + found)) || words[found].size > most.key_bytes) break;
            at = next;
        }
        digest_many(words, found, end, digests + count * DIGEST_BYTES);
        count += found;
    } while (found == MAX_SPANS);
    *from = at;
    return count;
}

INLINE int is_command(span_t word, const char *name) {
    if (word.size != strlen(name)) return 0;
    for (size_t i = 0; i < word.size; i++) {
        uint8_t letter = word.data[i];
        if ((letter >= 'a' && letter <= 'z' ? letter - 32 : letter) != name[i]) return 0;
    }
    return 1;
}

typedef struct {
    int inserting;
    span_t name;
    size_t keys, commands;
    uint32_t shapes[RUN_COMMANDS];
} run_t;

/* Returns what follows the run. */
static const uint8_t *read_run(const uint8_t *at, const uint8_t *end, uint8_t *digests,
                               bounds_t most, run_t *run) {
    for (run->keys = run->commands = 0; run->commands < RUN_COMMANDS;) {
        size_t words;
        span_t command, name;
        const uint8_t *next = read_number(at, end, '*', &words);
        if (!next || words < 3 || words - 2 > most.keys - run->keys) break;
        if (!(next = read_word(next, end, &command)) || !(next = read_word(next, end, &name))) break;

        int adds = is_command(command, "BF.ADD"), single = adds || is_command(command, "BF.EXISTS");
        int inserting = adds || is_command(command, "BF.MADD");
        if (single ? words != 3 : !inserting && !is_command(command, "BF.MEXISTS")) break;
        if (run->commands && (inserting != run->inserting || name.size != run->name.size ||
                              memcmp(name.data, run->name.data, name.size)))
            break;

        bounds_t these = {words - 2, most.key_bytes};
        if (digest_words(&next, end, digests + run->keys * DIGEST_BYTES, these) != these.keys) break;
        run->inserting = inserting;
        run->name = name;
        run->keys += these.keys;
        run->shapes[run->commands++] = single ? 0 : (uint32_t)these.keys;
        at = next;
    }
    return at;
}

static uint8_t *spell_count(uint8_t *out, uint32_t count) {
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
