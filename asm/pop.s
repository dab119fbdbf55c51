// Takes the top object of a class. `object` is the only output; it is garbage after a miss.
//
//     floor = slab.floor[class]            before `current`, so that a drain can close the class
//     current = slab.current[class]
//     if current <= !floor: miss           a floor of zero is closed
//     object = current[-1]
//     slab.current[class] = current - 1    commit
.macro rseq_alloc_pop object, class, area, gate, slab, slab32, current, miss
    rseq_alloc_begin \area, \gate, \slab, \slab32, \miss
    mov \object, qword ptr [\slab + 8 * \class + {FLOOR}]
    mov \current, qword ptr [\slab + 8 * \class + {CURRENT}]
    add \object, \current                       // carries only above the array's start
    jnc \miss
    mov \object, qword ptr [\current - 8]
    sub \current, 8
    mov qword ptr [\slab + 8 * \class + {CURRENT}], \current    // commit
22:
.endm
