// Takes the top object of a class. `object` is the only output. A miss leaves it as it was, and after
// an abort it is garbage.
//
//     if cpu != slab.name: miss
//     current = slab.current[class]
//     if current <= slab.floor[class]: miss
//     prefetch current[-3]                 the object after next, or a word below the array
//     object = current[-1]
//     slab.current[class] = current - 1    commit
.macro rseq_alloc_pop object, class, area, slab, miss
    rseq_alloc_begin \area, \slab, \class, \miss
    ldr x14, [x16, #({FLOOR} - {CURRENT})]
    cmp x15, x14
    b.ls \miss
    ldur x14, [x15, #-24]
    prfm pstl1keep, [x14]
    ldr \object, [x15, #-8]!
    str x15, [x16]                          // commit
22:
.endm
