/* From Python objects, integers and code points to digests. */
#ifndef VSBBF_OBJECTS_H
#define VSBBF_OBJECTS_H

#include <Python.h>

#include "framing.h"

#define INTEGER_TEXT_BYTES 24 /* room for a sign, and for 20 digits in groups of four */
#define MAX_UTF8_BYTES 4
#define STACK_CODE_POINTS 256

static char four_digits[10000][4];

static void fill_four_digits(void) {
    for (int number = 0; number < 10000; number++)
        for (int place = 3, rest = number; place >= 0; place--, rest /= 10)
            four_digits[number][place] = (char)('0' + rest % 10);
}

/* Write a number in decimal so that it ends at `end`, and return where it starts. */
INLINE uint8_t *write_integer(uint64_t word, int is_signed, uint8_t *end) {
    int is_negative = is_signed && word >> 63;
    uint64_t rest = is_negative ? 0 - word : word;
    uint8_t *at = end - 4;
    for (; rest >= 10000; rest /= 10000, at -= 4) memcpy(at, four_digits[rest % 10000], 4);
    memcpy(at, four_digits[rest], 4);
    at += (rest < 1000) + (rest < 100) + (rest < 10);
    at[-1] = '-';
    return at - is_negative;
}

/* Write code points of `kind` bytes each as UTF-8. Returns the end, or NULL if one has no UTF-8. */
INLINE uint8_t *write_utf8(const void *text, int kind, size_t length, uint8_t *out) {
    for (size_t i = 0; i < length; i++) {
        uint32_t point = PyUnicode_READ(kind, text, i);
        if (point < 0x80) {
            *out++ = (uint8_t)point;
            continue;
        }
        if (point > 0x10ffff || (point >= 0xd800 && point < 0xe000)) return NULL;
        int more = 1 + (point >= 0x800) + (point >= 0x10000);
        *out++ = (uint8_t)(0xff80 >> more | point >> 6 * more);
        while (more--) *out++ = (uint8_t)(0x80 | (point >> 6 * more & 0x3f));
    }
    return out;
}

/* PyUnicode_AsUTF8 would leave a copy cached in each of the caller's strings. */
static int digest_text(PyObject *key, size_t longest, uint8_t *digest) {
    size_t length = (size_t)PyUnicode_GET_LENGTH(key);
    if (PyUnicode_IS_COMPACT(key) && length <= STACK_CODE_POINTS) {
        uint8_t text[STACK_CODE_POINTS * MAX_UTF8_BYTES];
        uint8_t *end = write_utf8(PyUnicode_DATA(key), PyUnicode_KIND(key), length, text);
        return end && digest_within(text, (size_t)(end - text), longest, digest);
    }
    PyObject *encoded = PyUnicode_AsUTF8String(key);
    if (!encoded) {
        PyErr_Clear();
        return 0;
    }
    int done = digest_within(PyBytes_AS_STRING(encoded), PyBytes_GET_SIZE(encoded), longest, digest);
    Py_DECREF(encoded);
    return done;
}

/* Returns 0, with no exception set, for anything but a plain key. */
INLINE int digest_object(PyObject *key, size_t longest, uint8_t *digest) {
    uint8_t text[INTEGER_TEXT_BYTES], *const end = text + sizeof text;
    const uint8_t *data;
    size_t size;
    if (PyUnicode_Check(key)) {
        if (!PyUnicode_IS_COMPACT_ASCII(key)) return digest_text(key, longest, digest);
        data = PyUnicode_1BYTE_DATA(key), size = (size_t)PyUnicode_GET_LENGTH(key);
    } else if (PyBytes_CheckExact(key)) {
        data = (const uint8_t *)PyBytes_AS_STRING(key), size = (size_t)PyBytes_GET_SIZE(key);
    } else if (PyLong_CheckExact(key)) {
        int overflow;
        long long value = PyLong_AsLongLongAndOverflow(key, &overflow);
        if (overflow) return 0;
        data = write_integer((uint64_t)value, 1, end), size = (size_t)(end - data);
    } else {
        return 0;
    }
    return digest_within(data, size, longest, digest);
}

#endif
