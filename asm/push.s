// Puts an object on top of a class.
//
//     end = slab.end[class]                before `current`, so that a drain can close the class
//     current = slab.current[class]
//     if current >= end: miss              an end of zero is closed
//     current[0] = object                  above the top, so harmless if aborted
//     slab.current[class] = current + 1    commit
.macro rseq_alloc_push object, class, area, gate, slab, slab32, current, end, miss
    rseq_alloc_begin \area, \gate, \slab, \slab32, \miss
    mov \end, qword ptr [\slab + 8 * \class + {END}]
    mov \current, qword ptr [\slab + 8 * \class + {CURRENT}]
    cmp \current, \end
    jae \miss
    mov qword ptr [\current], \object
    add \current, 8
    mov qword ptr [\slab + 8 * \class + {CURRENT}], \current    // commit
22:
.endm
