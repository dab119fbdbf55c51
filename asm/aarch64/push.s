// Puts an object on top of a class.
//
//     if cpu != slab.name: miss
//     current = slab.current[class]
//     if current >= slab.end[class]: miss
//     if wary and current[-1] == object: miss    no object lies below the array
//     current[0] = object                  above the top, so harmless if aborted
//     slab.current[class] = current + 1    commit
.macro rseq_alloc_push object, class, area, slab, wary, miss
    rseq_alloc_begin \area, \slab, \class, \miss
    ldr x14, [x16, #({END} - {CURRENT})]
    cmp x15, x14
    b.hs \miss
    .if \wary
    ldur x14, [x15, #-8]
    cmp x14, \object
    b.eq \miss
    .endif
    str \object, [x15], #8
    stlr x15, [x16]                         // commit
22:
.endm
