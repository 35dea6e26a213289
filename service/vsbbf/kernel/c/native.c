/* The C kernel's Python face. It keeps no state and checks every buffer it is handed.
 * fallback.py documents each function and gives the same results. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "json_strings.h"
#include "lines.h"
#include "probes.h"
#include "resp.h"

/* Shorter batches finish sooner than the GIL changes hands. */
#define RELEASE_GIL_KEYS 1024

typedef size_t query_fn(const table_t *, const uint8_t *, const uint8_t *, uint8_t *, size_t);
typedef size_t insert_fn(table_t *, uint8_t *, const uint8_t *, uint8_t *, size_t, size_t, size_t *);

static query_fn *query_batch = query_layer;
static insert_fn *insert_batch = insert_layer;

#if defined(__x86_64__) && !defined(VSBBF_PORTABLE)
#include "murmur3_avx2.h"
#include "probes_avx2.h"

static void choose_instructions(void) {
    /* Every processor that has these two also has BMI1, LZCNT and POPCNT. */
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2")) {
        digest_many = digest_spans_avx2;
        query_batch = query_layer_avx2;
        insert_batch = insert_layer_avx2;
    }
}
#else
static void choose_instructions(void) {}
#endif

typedef struct {
    Py_buffer table, bits, digests, present;
} probe_args_t;

static int check_probe_args(const probe_args_t *a) {
    const char *problem = NULL;
    if (a->table.len != sizeof(table_t) || (uintptr_t)a->table.buf % sizeof(uint64_t) != 0 ||
        !table_fits(a->table.buf, (uint64_t)a->bits.len))
        problem = "the table does not fit the bits";
    else if (a->digests.len != a->present.len * DIGEST_BYTES)
        problem = "there must be one flag for each digest";
    if (problem) PyErr_SetString(PyExc_ValueError, problem);
    return problem == NULL;
}

static void release_probe_args(probe_args_t *a) {
    PyBuffer_Release(&a->table);
    PyBuffer_Release(&a->bits);
    PyBuffer_Release(&a->digests);
    PyBuffer_Release(&a->present);
}

static PyObject *query(PyObject *module, PyObject *args) {
    probe_args_t a;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &a.table, &a.bits, &a.digests, &a.present)) return NULL;
    if (check_probe_args(&a)) {
        if (a.present.len <= FEW_KEYS) prefetch_probes(a.table.buf, a.bits.buf, a.digests.buf, a.present.len);
        PyThreadState *saved = a.present.len >= RELEASE_GIL_KEYS ? PyEval_SaveThread() : NULL;
        size_t found = query_batch(a.table.buf, a.bits.buf, a.digests.buf, a.present.buf,
                                   (size_t)a.present.len);
        if (saved) PyEval_RestoreThread(saved);
        result = PyLong_FromSize_t(found);
    }
    release_probe_args(&a);
    return result;
}

static PyObject *insert(PyObject *module, PyObject *args) {
    probe_args_t a;
    Py_ssize_t limit;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "w*w*y*w*n", &a.table, &a.bits, &a.digests, &a.present, &limit))
        return NULL;
    if (check_probe_args(&a)) {
        size_t added;
        PyThreadState *saved = a.present.len >= RELEASE_GIL_KEYS ? PyEval_SaveThread() : NULL;
        size_t done = insert_batch(a.table.buf, a.bits.buf, a.digests.buf, a.present.buf,
                                   (size_t)a.present.len, limit > 0 ? (size_t)limit : 0, &added);
        if (saved) PyEval_RestoreThread(saved);
        result = Py_BuildValue("nn", (Py_ssize_t)done, (Py_ssize_t)added);
    }
    release_probe_args(&a);
    return result;
}

static PyObject *hash_framed(PyObject *args, framing_fn *digest_keys) {
    Py_buffer body;
    Py_ssize_t start, most, longest;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*nnn", &body, &start, &most, &longest)) return NULL;
    if (start < 0 || start > body.len || most < 0 || longest < 0) {
        PyErr_SetString(PyExc_ValueError, "start or a limit is out of range");
        goto done;
    }
    if (most > body.len - start) most = body.len - start; /* a key takes at least a byte */
    PyObject *digests = PyBytes_FromStringAndSize(NULL, most * DIGEST_BYTES);
    if (!digests) goto done;
    const uint8_t *first = body.buf, *at = first + start, *end = first + body.len;
    uint8_t *out = (uint8_t *)PyBytes_AS_STRING(digests);
    Py_ssize_t count = (Py_ssize_t)digest_keys(&at, end, out, (bounds_t){most, longest});
    if (_PyBytes_Resize(&digests, count * DIGEST_BYTES) == 0)
        result = Py_BuildValue("Nn", digests, (Py_ssize_t)(at - first));
done:
    PyBuffer_Release(&body);
    return result;
}

static PyObject *hash_lines(PyObject *module, PyObject *args) {
    return hash_framed(args, digest_lines);
}

static PyObject *hash_prefixed(PyObject *module, PyObject *args) {
    return hash_framed(args, digest_prefixed);
}

static PyObject *hash_strings(PyObject *module, PyObject *args) {
    Py_buffer text;
    Py_ssize_t longest;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*n", &text, &longest)) return NULL;
    const uint8_t *at = text.buf, *end = at + text.len;
    size_t total = longest < 0 ? 0 : count_strings(at, end);
    PyObject *digests = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)total * DIGEST_BYTES);
    if (digests) {
        uint8_t *out = (uint8_t *)PyBytes_AS_STRING(digests);
        int is_plain = total && digest_strings(at, end, total, (size_t)longest, out);
        result = Py_NewRef(is_plain ? digests : Py_None);
        Py_DECREF(digests);
    }
    PyBuffer_Release(&text);
    return result;
}

static int digest_integer(long long value, size_t longest, uint8_t *digest) {
    uint8_t text[24], *const end = text + sizeof text, *at = end;
    unsigned long long rest = value < 0 ? 0 - (unsigned long long)value : (unsigned long long)value;
    do *--at = (uint8_t)('0' + rest % 10);
    while (rest /= 10);
    if (value < 0) *--at = '-';
    return digest_within(at, (size_t)(end - at), longest, digest);
}

/* Returns 0 for anything but a plain key. Runs no Python code, so the list cannot change. */
INLINE int digest_object(PyObject *key, size_t longest, uint8_t *digest) {
    if (PyUnicode_CheckExact(key)) {
        if (PyUnicode_IS_COMPACT_ASCII(key))
            return digest_within(PyUnicode_1BYTE_DATA(key), PyUnicode_GET_LENGTH(key), longest, digest);
        /* PyUnicode_AsUTF8 would leave a copy cached in each of the caller's strings. */
        PyObject *encoded = PyUnicode_AsUTF8String(key);
        if (!encoded) return 0;
        int done = digest_within(PyBytes_AS_STRING(encoded), PyBytes_GET_SIZE(encoded), longest, digest);
        Py_DECREF(encoded);
        return done;
    }
    if (PyBytes_CheckExact(key))
        return digest_within(PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key), longest, digest);
    if (PyLong_CheckExact(key)) {
        int overflow;
        long long value = PyLong_AsLongLongAndOverflow(key, &overflow);
        return !overflow && digest_integer(value, longest, digest);
    }
    return 0;
}

static PyObject *hash_keys(PyObject *module, PyObject *args) {
    PyObject *keys;
    Py_ssize_t longest = PY_SSIZE_T_MAX;
    if (!PyArg_ParseTuple(args, "O!|n", &PyList_Type, &keys, &longest)) return NULL;
    Py_ssize_t total = PyList_GET_SIZE(keys);
    PyObject *digests = PyBytes_FromStringAndSize(NULL, total * DIGEST_BYTES);
    if (!digests) return NULL;
    uint8_t *out = (uint8_t *)PyBytes_AS_STRING(digests);
    for (Py_ssize_t i = 0; i < total; i++) {
        if (i + 8 < total) __builtin_prefetch(PyList_GET_ITEM(keys, i + 8));
        if (digest_object(PyList_GET_ITEM(keys, i), (size_t)longest, out + i * DIGEST_BYTES)) continue;
        Py_DECREF(digests);
        if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_UnicodeEncodeError)) return NULL;
        PyErr_Clear();
        Py_RETURN_NONE;
    }
    return digests;
}

static PyObject *encode_flags(PyObject *module, PyObject *argument) {
    static const char texts[2][8] = {"false,", "true,"};
    Py_buffer flags;
    if (PyObject_GetBuffer(argument, &flags, PyBUF_SIMPLE) < 0) return NULL;
    PyObject *text = PyBytes_FromStringAndSize(NULL, flags.len * 6 + 8);
    if (text) {
        const uint8_t *flag = flags.buf;
        char *out = PyBytes_AS_STRING(text);
        Py_ssize_t size = 0, total = flags.len;
        for (Py_ssize_t i = 0; i < total; i++) {
            int set = flag[i] != 0;
            memcpy(out + size, texts[set], 8);
            size += 6 - set;
        }
        _PyBytes_Resize(&text, size > 0 ? size - 1 : 0);
    }
    PyBuffer_Release(&flags);
    return text;
}

static PyObject *hash_arguments(PyObject *module, PyObject *args) {
    return hash_framed(args, digest_arguments);
}

static PyObject *skip_arguments(PyObject *module, PyObject *args) {
    Py_buffer data;
    Py_ssize_t start, left;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*nn", &data, &start, &left)) return NULL;
    if (start < 0 || start > data.len) {
        PyErr_SetString(PyExc_ValueError, "start is out of range");
    } else {
        const uint8_t *first = data.buf, *at = first + start, *next;
        span_t argument;
        for (; left > 0 && (next = read_argument(at, first + data.len, &argument)); left--) at = next;
        result = Py_BuildValue("nn", (Py_ssize_t)(at - first), left);
    }
    PyBuffer_Release(&data);
    return result;
}

static PyObject *hash_commands(PyObject *module, PyObject *args) {
    Py_buffer data;
    Py_ssize_t start, most, longest;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "y*nnn", &data, &start, &most, &longest)) return NULL;
    if (start < 0 || start > data.len || most < 0 || longest < 0) {
        PyErr_SetString(PyExc_ValueError, "start or a limit is out of range");
        goto done;
    }
    Py_ssize_t size = Py_MIN(data.len - start, SLICE_BYTES);
    most = Py_MIN(most, size / (Py_ssize_t)strlen("$0\r\n\r\n"));
    PyObject *digests = PyBytes_FromStringAndSize(NULL, most * DIGEST_BYTES);
    if (!digests) goto done;
    command_batch_t batch;
    const uint8_t *first = data.buf, *at = first + start;
    uint8_t *out = (uint8_t *)PyBytes_AS_STRING(digests);
    at = read_commands(at, at + size, out, (bounds_t){most, longest}, &batch);
    if (!batch.commands) {
        Py_DECREF(digests);
        result = Py_NewRef(Py_None);
    } else if (_PyBytes_Resize(&digests, (Py_ssize_t)batch.keys * DIGEST_BYTES) == 0) {
        result = Py_BuildValue("Oy#Ny#n", batch.inserting ? Py_True : Py_False, batch.name.data,
                               (Py_ssize_t)batch.name.size, digests, (const char *)batch.reply_lengths,
                               (Py_ssize_t)(batch.commands * sizeof *batch.reply_lengths),
                               (Py_ssize_t)(at - first));
    }
done:
    PyBuffer_Release(&data);
    return result;
}

static PyObject *encode_replies(PyObject *module, PyObject *args) {
    static const char texts[2][2][5] = {{":0\r\n", ":1\r\n"}, {"#f\r\n", "#t\r\n"}};
    Py_buffer flags, reply_lengths;
    int resp3;
    if (!PyArg_ParseTuple(args, "y*y*p", &flags, &reply_lengths, &resp3)) return NULL;
    Py_ssize_t commands = reply_lengths.len / 4, left = flags.len;
    PyObject *text = PyBytes_FromStringAndSize(NULL, left * 4 + commands * (MAX_DIGITS + 3));
    if (text) {
        const uint8_t *flag = flags.buf;
        uint8_t *const first = (uint8_t *)PyBytes_AS_STRING(text), *out = first;
        for (Py_ssize_t i = 0; i < commands && left >= 0; i++) {
            uint32_t length;
            memcpy(&length, (const uint8_t *)reply_lengths.buf + i * 4, 4);
            size_t keys = length ? length : 1;
            if ((left -= (Py_ssize_t)keys) < 0) break;
            if (length) out = encode_count(out, length);
            for (; keys; keys--, out += 4) memcpy(out, texts[resp3][*flag++ != 0], 4);
        }
        if (left == 0) {
            _PyBytes_Resize(&text, out - first);
        } else {
            Py_CLEAR(text);
            PyErr_SetString(PyExc_ValueError, "there must be one flag for each key");
        }
    }
    PyBuffer_Release(&flags);
    PyBuffer_Release(&reply_lengths);
    return text;
}

static PyMethodDef methods[] = {
    {"query", query, METH_VARARGS, NULL},
    {"insert", insert, METH_VARARGS, NULL},
    {"hash_lines", hash_lines, METH_VARARGS, NULL},
    {"hash_prefixed", hash_prefixed, METH_VARARGS, NULL},
    {"hash_strings", hash_strings, METH_VARARGS, NULL},
    {"hash_keys", hash_keys, METH_VARARGS, NULL},
    {"encode_flags", encode_flags, METH_O, NULL},
    {"hash_arguments", hash_arguments, METH_VARARGS, NULL},
    {"skip_arguments", skip_arguments, METH_VARARGS, NULL},
    {"hash_commands", hash_commands, METH_VARARGS, NULL},
    {"encode_replies", encode_replies, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) {
    choose_instructions();
    return PyModule_Create(&definition);
}
