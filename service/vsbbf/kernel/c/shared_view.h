/* Answers for one key from a server's bits, which this process has mapped read-only.
 *
 * docs/shared-memory.md defines the words that say whether an answer holds, and
 * fallback_shared.py documents these types. */
#ifndef VSBBF_SHARED_VIEW_H
#define VSBBF_SHARED_VIEW_H

#include <Python.h>
#include <structmember.h>

#include "objects.h"
#include "single_key.h"

/* Linux reads this clock without a system call, whatever its hardware. */
#ifdef CLOCK_MONOTONIC_COARSE
#define LEASE_CLOCK CLOCK_MONOTONIC_COARSE
#else
#define LEASE_CLOCK CLOCK_MONOTONIC
#endif

typedef struct {
    PyObject_HEAD
    Py_buffer control;
    PyObject *layers; /* a tuple, or NULL until `bind` */
    const uint64_t *lease, *slot;
    uint64_t sequence;
    long long clock_offset;
    char answers_plain, answers_if_complete, is_exact;
} view_t;

typedef struct {
    PyObject_HEAD
    PyObject *view;
    char was_answered_plainly;
} attached_t;

static PyTypeObject view_type;

INLINE uint64_t load_word(const uint64_t *word) { return __atomic_load_n(word, __ATOMIC_ACQUIRE); }

INLINE int view_is_current(const view_t *view) {
    struct timespec time;
    if (!view->layers || clock_gettime(LEASE_CLOCK, &time) != 0) return 0;
    const long long now = time.tv_sec * 1000000LL + time.tv_nsec / 1000 + view->clock_offset;
    __atomic_thread_fence(__ATOMIC_ACQUIRE); /* The bits must have been read before these words. */
    /* The sequence comes last, since a slot that is used again has another filter's deadline. */
    return now < (long long)load_word(view->lease) && now < (long long)load_word(view->slot + 1) &&
           load_word(view->slot) == view->sequence;
}

INLINE int view_has(const view_t *view, PyObject *key) {
    uint8_t digest[DIGEST_BYTES];
    /* Looking first keeps a reader that has been idle off the pages that were given back since. */
    if (!view->layers || load_word(view->slot) != view->sequence || !digest_object(key, SIZE_MAX, digest))
        return DECLINED;
    const Py_ssize_t count = PyTuple_GET_SIZE(view->layers);
    int has = NO;
    for (Py_ssize_t index = 0; index < count && !has; index++) {
        const layer_t *layer = as_instance(PyTuple_GET_ITEM(view->layers, index), &layer_type);
        if (!layer || !layer->is_bound) return DECLINED;
        has = count == 1 ? layer_has(layer, load64(digest), load64(digest + 8), GROUP_PROBES)
                         : layer_has(layer, load64(digest), load64(digest + 8), FEW_PROBES);
    }
    return view_is_current(view) ? has : DECLINED;
}

INLINE PyObject *bool_or_none(int answer) {
    return Py_NewRef(answer == DECLINED ? Py_None : answer ? Py_True : Py_False);
}

/* Returns the word at this index, or NULL with an exception set. `count` words must be there. */
static uint64_t *words_at(const Py_buffer *buffer, Py_ssize_t index, Py_ssize_t count) {
    if ((uintptr_t)buffer->buf % 8 == 0 && index >= 0 && index <= buffer->len / 8 - count)
        return (uint64_t *)buffer->buf + index;
    PyErr_SetString(PyExc_ValueError, "there is no aligned word at this index");
    return NULL;
}

static PyObject *publish_word(PyObject *module, PyObject *args) {
    Py_buffer buffer;
    Py_ssize_t index;
    unsigned long long value;
    if (!PyArg_ParseTuple(args, "w*nK", &buffer, &index, &value)) return NULL;
    uint64_t *word = words_at(&buffer, index, 1);
    if (word) {
        __atomic_store_n(word, value, __ATOMIC_RELEASE);
        __atomic_thread_fence(__ATOMIC_SEQ_CST);
    }
    PyBuffer_Release(&buffer);
    return word ? Py_NewRef(Py_None) : NULL;
}

/* ViewStruct. */

static PyObject *view_bind(view_t *self, PyObject *args) {
    PyObject *layers;
    Py_ssize_t lease, slot;
    unsigned long long sequence;
    if (self->layers) return PyErr_Format(PyExc_ValueError, "a view is bound only once");
    if (!PyArg_ParseTuple(args, "O!y*nnKL", &PyTuple_Type, &layers, &self->control, &lease, &slot, &sequence,
                          &self->clock_offset))
        return NULL;
    if (!(self->lease = words_at(&self->control, lease, 1)) || !(self->slot = words_at(&self->control, slot, 2))) {
        PyBuffer_Release(&self->control);
        return NULL;
    }
    self->sequence = sequence;
    self->layers = Py_NewRef(layers);
    Py_RETURN_NONE;
}

static PyObject *view_check(view_t *self, PyObject *unused) { return PyBool_FromLong(view_is_current(self)); }
static PyObject *view_query_key(view_t *self, PyObject *key) { return bool_or_none(view_has(self, key)); }

static void free_view(view_t *self) {
    if (self->layers) PyBuffer_Release(&self->control);
    Py_CLEAR(self->layers);
    Py_TYPE(self)->tp_free(self);
}

static PyTypeObject view_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "vsbbf.kernel.ViewStruct",
    .tp_basicsize = sizeof(view_t),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)free_view,
    .tp_methods = (PyMethodDef[]){
        {"bind", (PyCFunction)view_bind, METH_VARARGS},
        {"is_current", (PyCFunction)view_check, METH_NOARGS},
        {"query_key", (PyCFunction)view_query_key, METH_O},
        {NULL},
    },
    .tp_members = (PyMemberDef[]){
        {"answers_plain", T_BOOL, offsetof(view_t, answers_plain)},
        {"answers_if_complete", T_BOOL, offsetof(view_t, answers_if_complete)},
        {"is_exact", T_BOOL, offsetof(view_t, is_exact)},
        {NULL},
    },
};

/* AttachedStruct. No view refers back to one, so the garbage collector need not know of it. */

INLINE int attached_has(attached_t *self, PyObject *key, int if_complete) {
    const view_t *view = as_instance(self->view, &view_type);
    if (!view || !(if_complete ? view->answers_if_complete : view->answers_plain)) return DECLINED;
    int answer = view_has(view, key);
    /* A guard's next step is its store, which settles such a key as well as the server would. */
    if (view->is_exact && answer == YES && !if_complete) answer = DECLINED;
    self->was_answered_plainly = answer != DECLINED;
    return answer;
}

static PyObject *attached_peek(attached_t *self, PyObject *key) { return bool_or_none(attached_has(self, key, 1)); }

static int attached_in(attached_t *self, PyObject *key) {
    int answer = attached_has(self, key, 0);
    if (answer != DECLINED) return answer;
    PyObject *result = PyObject_CallMethod((PyObject *)self, "contains", "(O)", key);
    answer = result ? PyObject_IsTrue(result) : FAILED;
    Py_XDECREF(result);
    return answer;
}

static void free_attached(attached_t *self) {
    Py_CLEAR(self->view);
    Py_TYPE(self)->tp_free(self);
}

static PyTypeObject attached_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "vsbbf.kernel.AttachedStruct",
    .tp_basicsize = sizeof(attached_t),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)free_attached,
    .tp_as_sequence = &(PySequenceMethods){.sq_contains = (objobjproc)attached_in},
    .tp_methods = (PyMethodDef[]){{"_peek", (PyCFunction)attached_peek, METH_O}, {NULL}},
    .tp_members = (PyMemberDef[]){
        {"_view", T_OBJECT_EX, offsetof(attached_t, view)},
        {"_was_answered_plainly", T_BOOL, offsetof(attached_t, was_answered_plainly)},
        {NULL},
    },
};

static int add_shared_types(PyObject *module) {
    return PyModule_AddType(module, &view_type) || PyModule_AddType(module, &attached_type);
}

#endif
