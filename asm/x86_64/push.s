// Puts an object on top of a class. `current32` is the low half of `current`.
//
//     if cpu != slab.name: miss
//     current = slab.current[class]
//     if current >= slab.end[class]: miss
//     if wary and current[-1] == object: miss    no object lies below the array
//     current[0] = object                  above the top, so harmless if aborted
//     slab.current[class] = current + 1    commit
.macro rseq_alloc_push object, class, area, slab, current, current32, wary, miss
    rseq_alloc_begin \area, \slab, \current32, \miss
    mov \current, qword ptr [\slab + 8 * \class + {CURRENT}]
    cmp \current, qword ptr [\slab + 8 * \class + {END}]
    jae \miss
    .if \wary
    cmp \object, qword ptr [\current - 8]
    je \miss
    .endif
    mov qword ptr [\current], \object
    add \current, 8
    mov qword ptr [\slab + 8 * \class + {CURRENT}], \current    // commit
22:
.endm
