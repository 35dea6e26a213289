/* The Python face of single_key.h. fallback_structs.py documents these types. */
#ifndef VSBBF_STRUCTS_H
#define VSBBF_STRUCTS_H

#include <Python.h>
#include <structmember.h>

#include "objects.h"
#include "single_key.h"

typedef struct {
    PyObject_HEAD
    PyObject *core, *deferred;
    char is_complete, may_add_unlocked;
} state_t;

typedef struct {
    PyObject_HEAD
    PyObject *state;
} filter_t;

static PyTypeObject state_type, filter_type;

/* The garbage collector finds each type's references through its table of members. */

static PyMemberDef *members_of(PyObject *self) {
    if (PyObject_TypeCheck(self, &generation_type)) return generation_type.tp_members;
    if (PyObject_TypeCheck(self, &state_type)) return state_type.tp_members;
    return PyObject_TypeCheck(self, &core_type) ? core_type.tp_members : filter_type.tp_members;
}

static int traverse_members(PyObject *self, visitproc visit, void *arg) {
    for (PyMemberDef *member = members_of(self); member->name; member++)
        if (member->type == T_OBJECT_EX) Py_VISIT(*(PyObject **)((char *)self + member->offset));
    return 0;
}

static int clear_members(PyObject *self) {
    for (PyMemberDef *member = members_of(self); member->name; member++)
        if (member->type == T_OBJECT_EX) Py_CLEAR(*(PyObject **)((char *)self + member->offset));
    return 0;
}

static void free_with_members(PyObject *self) {
    PyObject_GC_UnTrack(self);
    clear_members(self);
    Py_TYPE(self)->tp_free(self);
}

#define TYPE_WITH_REFERENCES(name, layout)                                                      \
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "vsbbf.kernel." name, .tp_basicsize = sizeof(layout), \
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,                  \
    .tp_new = PyType_GenericNew, .tp_dealloc = free_with_members,                               \
    .tp_traverse = traverse_members, .tp_clear = clear_members

/* LayerStruct. */

static void release_buffers(layer_t *self) {
    self->is_bound = 0;
    PyBuffer_Release(&self->table);
    PyBuffer_Release(&self->bits);
}

static PyObject *layer_bind(layer_t *self, PyObject *args) {
    release_buffers(self);
    if (!PyArg_ParseTuple(args, "w*y*", &self->table, &self->bits)) return NULL;
    self->is_bound = is_table_for(self->table.buf, (size_t)self->table.len, (size_t)self->bits.len);
    Py_RETURN_NONE;
}

static void free_layer(layer_t *self) {
    release_buffers(self);
    Py_TYPE(self)->tp_free(self);
}

static PyTypeObject layer_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "vsbbf.kernel.LayerStruct",
    .tp_basicsize = sizeof(layer_t),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)free_layer,
    .tp_methods = (PyMethodDef[]){{"bind", (PyCFunction)layer_bind, METH_VARARGS}, {NULL}},
    .tp_members = (PyMemberDef[]){{"count", T_LONGLONG, offsetof(layer_t, count)}, {NULL}},
};

/* GenerationStruct. */

static PyTypeObject generation_type = {
    TYPE_WITH_REFERENCES("GenerationStruct", generation_t),
    .tp_members = (PyMemberDef[]){
        {"layers", T_OBJECT_EX, offsetof(generation_t, layers)},
        {"number", T_LONGLONG, offsetof(generation_t, number)},
        {"count", T_LONGLONG, offsetof(generation_t, count)},
        {"active", T_LONGLONG, offsetof(generation_t, active)},
        {"room", T_LONGLONG, offsetof(generation_t, room)},
        {NULL},
    },
};

/* CoreStruct. */

INLINE PyObject *answer_for_digest(core_t *self, PyObject *digest, int is_adding) {
    if (!PyBytes_CheckExact(digest) || PyBytes_GET_SIZE(digest) != DIGEST_BYTES) Py_RETURN_NONE;
    const uint8_t *bytes = (const uint8_t *)PyBytes_AS_STRING(digest);
    long long now = 0;
    int answer = self->window_seconds ? read_clock(self, &now) : YES;
    if (answer == YES) answer = is_adding ? core_add(self, now, bytes) : core_has(self, now, bytes);
    if (answer == DECLINED) Py_RETURN_NONE;
    return answer == FAILED ? NULL : PyBool_FromLong(answer);
}

static PyObject *core_query_one(core_t *self, PyObject *digest) { return answer_for_digest(self, digest, 0); }
static PyObject *core_insert_one(core_t *self, PyObject *digest) { return answer_for_digest(self, digest, 1); }

static PyTypeObject core_type = {
    TYPE_WITH_REFERENCES("CoreStruct", core_t),
    .tp_methods = (PyMethodDef[]){
        {"query_one", (PyCFunction)core_query_one, METH_O},
        {"insert_one", (PyCFunction)core_insert_one, METH_O},
        {NULL},
    },
    .tp_members = (PyMemberDef[]){
        {"generations", T_OBJECT_EX, offsetof(core_t, generations)},
        {"clock", T_OBJECT_EX, offsetof(core_t, clock)},
        {"clock_id", T_INT, offsetof(core_t, clock_id)},
        {"clock_epoch", T_DOUBLE, offsetof(core_t, clock_epoch)},
        {"window_seconds", T_DOUBLE, offsetof(core_t, window_seconds)},
        {"redated_until", T_LONGLONG, offsetof(core_t, redated_until)},
        {"inserted_keys", T_LONGLONG, offsetof(core_t, inserted_keys)},
        {"queried_keys", T_LONGLONG, offsetof(core_t, queried_keys)},
        {"present_keys", T_LONGLONG, offsetof(core_t, present_keys)},
        {NULL},
    },
};

/* StateStruct. */

static PyTypeObject state_type = {
    TYPE_WITH_REFERENCES("StateStruct", state_t),
    .tp_members = (PyMemberDef[]){
        {"core", T_OBJECT_EX, offsetof(state_t, core)},
        {"deferred", T_OBJECT_EX, offsetof(state_t, deferred)},
        {"is_complete", T_BOOL, offsetof(state_t, is_complete)},
        {"may_add_unlocked", T_BOOL, offsetof(state_t, may_add_unlocked)},
        {NULL},
    },
};

/* FilterStruct. */

/* Hash an integer that is no int, such as numpy's. This may run Python code. */
static int digest_index(PyObject *key, uint8_t *digest) {
    if (!PyIndex_Check(key) || PyBool_Check(key) || PyBytes_Check(key) || PyUnicode_Check(key)) return DECLINED;
    PyObject *number = PyNumber_Index(key);
    if (!number) {
        if (!PyErr_ExceptionMatches(PyExc_Exception)) return FAILED;
        PyErr_Clear();
        return DECLINED;
    }
    int done = digest_object(number, SIZE_MAX, digest);
    Py_DECREF(number);
    return done ? YES : DECLINED;
}

INLINE int answer_for_key(filter_t *self, PyObject *key, int is_adding, int if_complete) {
    uint8_t digest[DIGEST_BYTES];
    long long now = 0;
    int step;
    if (!digest_object(key, SIZE_MAX, digest) && (step = digest_index(key, digest)) != YES) return step;
    state_t *state = as_instance(self->state, &state_type);
    core_t *core = state ? as_instance(state->core, &core_type) : NULL;
    if (!core) return DECLINED;
    if (core->window_seconds) {
        Py_INCREF(state);
        Py_INCREF(core);
        step = read_clock(core, &now);
        /* A clock in Python lets other threads run, and one of them may have swapped the filter. */
        if (step == YES && (self->state != (PyObject *)state || state->core != (PyObject *)core)) step = DECLINED;
        Py_DECREF(core);
        Py_DECREF(state);
        if (step != YES) return step;
    }
    /* From here on no other code runs, so what these fields say stays true. */
    PyObject *deferred = state->deferred;
    if (!deferred || !PyFrozenSet_CheckExact(deferred) || PySet_GET_SIZE(deferred)) return DECLINED;
    if (is_adding) return state->may_add_unlocked ? core_add(core, now, digest) : DECLINED;
    return if_complete && !state->is_complete ? YES : core_has(core, now, digest);
}

/* Call one of the state's methods, which are in Python, with the arguments that the caller gave. */
static PyObject *call_general(filter_t *self, const char *name, PyObject *const *args, Py_ssize_t count,
                              PyObject *keywords) {
    PyObject *state = PyObject_GetAttrString((PyObject *)self, "_state");
    PyObject *method = state ? PyObject_GetAttrString(state, name) : NULL;
    Py_XDECREF(state);
    PyObject *result = method ? PyObject_Vectorcall(method, args, (size_t)count, keywords) : NULL;
    Py_XDECREF(method);
    return result;
}

static PyObject *filter_add(filter_t *self, PyObject *const *args, Py_ssize_t count, PyObject *keywords) {
    int answer = count == 1 && !keywords ? answer_for_key(self, args[0], 1, 0) : DECLINED;
    if (answer == DECLINED) return call_general(self, "add", args, count, keywords);
    return answer == FAILED ? NULL : Py_NewRef(answer ? Py_True : Py_False);
}

static PyObject *filter_contains(filter_t *self, PyObject *const *args, Py_ssize_t count, PyObject *keywords) {
    int answer = DECLINED;
    if (count == 1 && !keywords)
        answer = answer_for_key(self, args[0], 0, 0);
    else if (count == 1 && PyTuple_GET_SIZE(keywords) == 1 && PyBool_Check(args[1]) &&
             PyUnicode_CompareWithASCIIString(PyTuple_GET_ITEM(keywords, 0), "if_complete") == 0)
        answer = answer_for_key(self, args[0], 0, args[1] == Py_True);
    if (answer == DECLINED) return call_general(self, "contains", args, count, keywords);
    return answer == FAILED ? NULL : Py_NewRef(answer ? Py_True : Py_False);
}

static int filter_in(filter_t *self, PyObject *key) {
    int answer = answer_for_key(self, key, 0, 0);
    if (answer != DECLINED) return answer;
    PyObject *result = call_general(self, "contains", &key, 1, NULL);
    answer = result ? PyObject_IsTrue(result) : FAILED;
    Py_XDECREF(result);
    return answer;
}

static PyTypeObject filter_type = {
    TYPE_WITH_REFERENCES("FilterStruct", filter_t),
    .tp_as_sequence = &(PySequenceMethods){.sq_contains = (objobjproc)filter_in},
    .tp_methods = (PyMethodDef[]){
        {"add", (PyCFunction)(void (*)(void))filter_add, METH_FASTCALL | METH_KEYWORDS,
         "add($self, /, key)\n--\n\nInsert a key. True means it was certainly new."},
        {"contains", (PyCFunction)(void (*)(void))filter_contains, METH_FASTCALL | METH_KEYWORDS,
         "contains($self, /, key, *, if_complete=False)\n--\n\n"
         "Return whether a key may be present. False is certain, and True is probable.\n\n"
         "`mark_complete` explains `if_complete`."},
        {NULL},
    },
    .tp_members = (PyMemberDef[]){{"_state", T_OBJECT_EX, offsetof(filter_t, state)}, {NULL}},
};

static int add_struct_types(PyObject *module) {
    return PyModule_AddType(module, &layer_type) || PyModule_AddType(module, &generation_type) ||
           PyModule_AddType(module, &core_type) || PyModule_AddType(module, &state_type) ||
           PyModule_AddType(module, &filter_type);
}

#endif
