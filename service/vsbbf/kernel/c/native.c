/* The C kernel's Python face. It checks every buffer that it is handed.
 * The fallback modules document each function, and give the same results. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "columns.h"
#include "exact.h"
#include "json_strings.h"
#include "lines.h"
#include "probes.h"
#include "resp.h"
#include "shared_view.h"
#include "structs.h"

/* Shorter batches finish sooner than the GIL changes hands. */
#define RELEASE_GIL_KEYS 1024

typedef size_t query_fn(const table_t *, const uint8_t *, const uint8_t *, uint8_t *, size_t);
typedef size_t insert_fn(table_t *, uint8_t *, const uint8_t *, uint8_t *, size_t, size_t, size_t *);

static query_fn *query_batch = query_layer;
static insert_fn *insert_batch = insert_layer;

#if defined(__x86_64__) && !defined(VSBBF_PORTABLE)
#include "avx2/murmur3_avx2.h"
#include "avx2/probes_avx2.h"

static void choose_instructions(void) {
    /* Every processor that has these two also has BMI1, LZCNT and POPCNT. */
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2")) {
        digest_many = digest_spans_avx2;
        query_batch = query_layer_avx2;
        insert_batch = insert_layer_avx2;
#ifndef VSBBF_WITHOUT_AVX512
        if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
            digest_many = digest_spans_avx512;
#endif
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
    if (!is_table_for(a->table.buf, (size_t)a->table.len, (size_t)a->bits.len))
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

static PyObject *new_digests(size_t count) {
    return PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(count * DIGEST_BYTES));
}

static PyObject *keep_digests(PyObject *digests, size_t count) {
    _PyBytes_Resize(&digests, (Py_ssize_t)(count * DIGEST_BYTES));
    return digests;
}

#define DIGESTS_OF(digests) ((uint8_t *)PyBytes_AS_STRING(digests))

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
    PyObject *digests = new_digests((size_t)most);
    if (!digests) goto done;
    const uint8_t *first = body.buf, *at = first + start, *end = first + body.len;
    uint8_t *out = DIGESTS_OF(digests);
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
    PyObject *digests = new_digests((size_t)total);
    if (digests) {
        uint8_t *out = DIGESTS_OF(digests);
        int is_plain = total && digest_strings(at, end, total, (size_t)longest, out);
        result = Py_NewRef(is_plain ? digests : Py_None);
        Py_DECREF(digests);
    }
    PyBuffer_Release(&text);
    return result;
}

/* This runs no Python code, so the list cannot change. */
static PyObject *hash_keys(PyObject *module, PyObject *args) {
    PyObject *keys;
    Py_ssize_t longest = PY_SSIZE_T_MAX;
    if (!PyArg_ParseTuple(args, "O!|n", &PyList_Type, &keys, &longest)) return NULL;
    Py_ssize_t total = PyList_GET_SIZE(keys);
    PyObject *digests = new_digests((size_t)total);
    if (!digests) return NULL;
    uint8_t *out = DIGESTS_OF(digests);
    for (Py_ssize_t i = 0; i < total; i++) {
        if (i + 8 < total) __builtin_prefetch(PyList_GET_ITEM(keys, i + 8));
        if (digest_object(PyList_GET_ITEM(keys, i), (size_t)longest, out + i * DIGEST_BYTES)) continue;
        Py_DECREF(digests);
        Py_RETURN_NONE;
    }
    return digests;
}

static PyObject *hash_integers(PyObject *module, PyObject *args) {
    Py_buffer words;
    int is_signed;
    if (!PyArg_ParseTuple(args, "y*p", &words, &is_signed)) return NULL;
    size_t total = (size_t)words.len / sizeof(uint64_t);
    PyObject *digests = new_digests(total);
    if (digests) digest_integers(words.buf, total, is_signed, DIGESTS_OF(digests));
    PyBuffer_Release(&words);
    return digests;
}

static PyObject *hash_ranges(PyObject *module, PyObject *args) {
    Py_buffer data, starts, stops;
    int is_wide;
    if (!PyArg_ParseTuple(args, "y*y*y*p", &data, &starts, &stops, &is_wide)) return NULL;
    size_t total = (size_t)Py_MIN(starts.len, stops.len) / (is_wide ? sizeof(uint64_t) : sizeof(uint32_t));
    span_t whole = {data.buf, (size_t)data.len};
    PyObject *digests = new_digests(total);
    if (digests)
        digests = keep_digests(digests, digest_ranges(whole, starts.buf, stops.buf, is_wide, total, DIGESTS_OF(digests)));
    PyBuffer_Release(&data);
    PyBuffer_Release(&starts);
    PyBuffer_Release(&stops);
    return digests;
}

static PyObject *hash_views(PyObject *module, PyObject *args) {
    Py_buffer views;
    PyObject *objects, *digests = NULL;
    if (!PyArg_ParseTuple(args, "y*O!", &views, &PyTuple_Type, &objects)) return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(objects), held = 0;
    size_t total = (size_t)views.len / VIEW_BYTES;
    Py_buffer *buffers = PyMem_New(Py_buffer, count);
    if (!buffers) PyErr_NoMemory();
    while (buffers && held < count && !PyObject_GetBuffer(PyTuple_GET_ITEM(objects, held), buffers + held, PyBUF_SIMPLE))
        held++;
    if (buffers && held == count && (digests = new_digests(total)))
        digests = keep_digests(digests, digest_views(views.buf, total, buffers, (size_t)count, DIGESTS_OF(digests)));
    while (held--) PyBuffer_Release(buffers + held);
    PyMem_Free(buffers);
    PyBuffer_Release(&views);
    return digests;
}

static PyObject *hash_utf32(PyObject *module, PyObject *args) {
    Py_buffer rows, lengths;
    PyObject *digests = NULL;
    if (!PyArg_ParseTuple(args, "y*y*", &rows, &lengths)) return NULL;
    size_t total = (size_t)lengths.len / sizeof(uint64_t);
    size_t width = total ? (size_t)rows.len / sizeof(uint32_t) / total : 0;
    uint8_t *text = PyMem_Malloc(width * MAX_UTF8_BYTES);
    if (!text)
        PyErr_NoMemory();
    else if ((uintptr_t)rows.buf % sizeof(uint32_t))
        PyErr_SetString(PyExc_ValueError, "the rows are not aligned");
    else if ((digests = new_digests(total)))
        digests = keep_digests(digests, digest_utf32(rows.buf, width, lengths.buf, total, text, DIGESTS_OF(digests)));
    PyMem_Free(text);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&lengths);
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
    PyObject *digests = new_digests((size_t)most);
    if (!digests) goto done;
    command_batch_t batch;
    const uint8_t *first = data.buf, *at = first + start;
    uint8_t *out = DIGESTS_OF(digests);
    at = read_commands(at, at + size, out, (bounds_t){most, longest}, &batch);
    if (!batch.commands) {
        Py_DECREF(digests);
        result = Py_NewRef(Py_None);
    } else if (_PyBytes_Resize(&digests, (Py_ssize_t)batch.keys * DIGEST_BYTES) == 0) {
        result = Py_BuildValue("iy#Ny#n", batch.kind, batch.name.data,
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
    {"hash_integers", hash_integers, METH_VARARGS, NULL},
    {"hash_ranges", hash_ranges, METH_VARARGS, NULL},
    {"hash_views", hash_views, METH_VARARGS, NULL},
    {"hash_utf32", hash_utf32, METH_VARARGS, NULL},
    {"encode_flags", encode_flags, METH_O, NULL},
    {"hash_arguments", hash_arguments, METH_VARARGS, NULL},
    {"skip_arguments", skip_arguments, METH_VARARGS, NULL},
    {"hash_commands", hash_commands, METH_VARARGS, NULL},
    {"encode_replies", encode_replies, METH_VARARGS, NULL},
    {"buffer_put", buffer_put, METH_VARARGS, NULL},
    {"buffer_get", buffer_get, METH_VARARGS, NULL},
    {"merge_entries", merge_entries, METH_VARARGS, NULL},
    {"search_run", search_run, METH_VARARGS, NULL},
    {"publish_word", publish_word, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) {
    choose_instructions();
    fill_four_digits();
    PyObject *module = PyModule_Create(&definition);
    if (module && (add_struct_types(module) || add_shared_types(module))) Py_CLEAR(module);
    return module;
}
