// The sections as functions, for the miss path and for debug builds. They follow the System V
// convention, share their first three arguments, and all return zero on a miss or an abort.
//
//     rdi  the slab        rsi  the thread's rseq area        rdx  the size class

// The names carry the crate's version, so that two versions can share a program.
.macro rseq_alloc_function name
    .pushsection .text.\name, "ax", @progbits
    .globl \name
    .hidden \name
    .type \name, @function
    .balign 16
\name:
    .cfi_startproc
.endm

.macro rseq_alloc_function_end name, counter
    ret
    rseq_alloc_abort rdi, \counter
24: xor eax, eax
    ret
    .cfi_endproc
    .size \name, . - \name
    .popsection
.endm

// Copies `bytes`, a positive multiple of 8, two pointers at a time. Overwrites `bytes` and xmm0.
.macro rseq_alloc_copy to, from, bytes
    movq xmm0, qword ptr [\from]
    movq qword ptr [\to], xmm0
    sub \bytes, 16
    jb 26f
25: movups xmm0, xmmword ptr [\from + \bytes]
    movups xmmword ptr [\to + \bytes], xmm0
    sub \bytes, 16
    jae 25b
26:
.endm

// Returns the object.
.macro rseq_alloc_define_pop name
    rseq_alloc_function \name
    rseq_alloc_pop rax, eax, rdx, rsi, rdi, r10, 24f
    rseq_alloc_function_end \name, {POP}
.endm

// rcx is the object. Returns 1.
.macro rseq_alloc_define_push name, wary
    rseq_alloc_function \name
    rseq_alloc_push rcx, rdx, rsi, rdi, r10, r10d, \wary, 24f
    mov eax, 1
    rseq_alloc_function_end \name, {PUSH}
.endm

// rcx is a buffer with room for r8 objects. Returns how many it got.
//
//     count = min(r8, current - floor)
//     if count == 0: miss
//     buffer[..count] = current[-count..]
//     slab.current[class] = current - count    commit
.macro rseq_alloc_define_pop_batch name
    rseq_alloc_function \name
    shl r8, 3
    jz 24f
    rseq_alloc_begin rsi, rdi, eax, 24f
    mov r10, qword ptr [rdi + 8 * rdx + {CURRENT}]
    mov rax, r10
    sub rax, qword ptr [rdi + 8 * rdx + {FLOOR}]    // the bytes of pointers held
    jbe 24f
    cmp rax, r8
    cmova rax, r8
    sub r10, rax
    mov r8, rax
    rseq_alloc_copy rcx, r10, r8
    mov qword ptr [rdi + 8 * rdx + {CURRENT}], r10   // commit
22: shr rax, 3
    rseq_alloc_function_end \name, {POP_BATCH}
.endm

// rcx is a buffer of r8 objects. Returns how many it took, from the front.
//
//     count = min(r8, end - current)
//     if count <= 0: miss
//     current[..count] = buffer[..count]
//     slab.current[class] = current + count    commit
.macro rseq_alloc_define_push_batch name
    rseq_alloc_function \name
    shl r8, 3
    jz 24f
    rseq_alloc_begin rsi, rdi, eax, 24f
    mov rax, qword ptr [rdi + 8 * rdx + {END}]
    mov r10, qword ptr [rdi + 8 * rdx + {CURRENT}]
    sub rax, r10                                // the bytes of room
    jbe 24f
    cmp rax, r8
    cmova rax, r8
    mov r8, rax
    rseq_alloc_copy r10, rcx, r8
    add r10, rax
    mov qword ptr [rdi + 8 * rdx + {CURRENT}], r10   // commit
22: shr rax, 3
    rseq_alloc_function_end \name, {PUSH_BATCH}
.endm
