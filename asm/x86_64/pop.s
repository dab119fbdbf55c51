// Takes the top object of a class. `object` is the only output; it is garbage after a miss.
// `object32` is its low half.
//
//     if cpu != slab.name: miss
//     current = slab.current[class]
//     if current <= slab.floor[class]: miss
//     prefetch current[-3]                 the object after next, or a word below the array
//     object = current[-1]
//     slab.current[class] = current - 1    commit
.macro rseq_alloc_pop object, object32, class, area, slab, current, miss
    rseq_alloc_begin \area, \slab, \object32, \miss
    mov \current, qword ptr [\slab + 8 * \class + {CURRENT}]
    cmp \current, qword ptr [\slab + 8 * \class + {FLOOR}]
    jbe \miss
    mov \object, qword ptr [\current - 24]
    prefetchw [\object]
    mov \object, qword ptr [\current - 8]
    sub \current, 8
    mov qword ptr [\slab + 8 * \class + {CURRENT}], \current    // commit
22:
.endm
