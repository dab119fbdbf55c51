// The sections as functions, for the miss path and for debug builds. They follow the C convention,
// share their first three arguments, and all return zero on a miss or an abort.
//
//     x0  the slab        x1  the thread's rseq area        x2  the size class

// The names carry the crate's version, so that two versions can share a program.
.macro rseq_alloc_function name
    .pushsection .text.\name, "ax", @progbits
    .globl \name
    .hidden \name
    .type \name, @function
    .balign 16
\name:
    .cfi_startproc
    bti c
.endm

.macro rseq_alloc_function_end name, counter
    ret
    rseq_alloc_abort x0, \counter
24: mov x0, xzr
    ret
    .cfi_endproc
    .size \name, . - \name
    .popsection
.endm

// Copies `bytes`, a positive multiple of 8, two pointers at a time. Overwrites x14 and v0.
.macro rseq_alloc_copy to, from, bytes
    ldr d0, [\from]
    str d0, [\to]
    subs x14, \bytes, #16
    b.lo 26f
25: ldr q0, [\from, x14]
    str q0, [\to, x14]
    subs x14, x14, #16
    b.hs 25b
26:
.endm

// Returns the object.
.macro rseq_alloc_define_pop name
    rseq_alloc_function \name
    rseq_alloc_pop x9, x2, x1, x0, 24f
    mov x0, x9
    rseq_alloc_function_end \name, {POP}
.endm

// x3 is the object. Returns 1.
.macro rseq_alloc_define_push name, wary
    rseq_alloc_function \name
    rseq_alloc_push x3, x2, x1, x0, \wary, 24f
    mov x0, #1
    rseq_alloc_function_end \name, {PUSH}
.endm

// x3 is a buffer with room for x4 objects. Returns how many it got.
//
//     count = min(x4, current - floor)
//     if count == 0: miss
//     buffer[..count] = current[-count..]
//     slab.current[class] = current - count    commit
.macro rseq_alloc_define_pop_batch name
    rseq_alloc_function \name
    lsl x4, x4, #3
    cbz x4, 24f
    rseq_alloc_begin x1, x0, x2, 24f
    ldr x14, [x16, #({FLOOR} - {CURRENT})]
    subs x9, x15, x14                           // the bytes of pointers held
    b.ls 24f
    cmp x9, x4
    csel x9, x4, x9, hi
    sub x15, x15, x9
    rseq_alloc_copy x3, x15, x9
    str x15, [x16]                              // commit
22: lsr x0, x9, #3
    rseq_alloc_function_end \name, {POP_BATCH}
.endm

// x3 is a buffer of x4 objects. Returns how many it took, from the front.
//
//     count = min(x4, end - current)
//     if count <= 0: miss
//     current[..count] = buffer[..count]
//     slab.current[class] = current + count    commit
.macro rseq_alloc_define_push_batch name
    rseq_alloc_function \name
    lsl x4, x4, #3
    cbz x4, 24f
    rseq_alloc_begin x1, x0, x2, 24f
    ldr x14, [x16, #({END} - {CURRENT})]
    subs x9, x14, x15                           // the bytes of room
    b.ls 24f
    cmp x9, x4
    csel x9, x4, x9, hi
    rseq_alloc_copy x15, x3, x9
    add x15, x15, x9
    stlr x15, [x16]                             // commit
22: lsr x0, x9, #3
    rseq_alloc_function_end \name, {PUSH_BATCH}
.endm
