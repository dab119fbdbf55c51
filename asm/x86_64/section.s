// What every critical section is made of. Intel syntax; Rust fills in the names in braces.
//
// A section works on the slab that its thread remembers, if that slab names the CPU that the thread
// runs on. It ends in one committing store. If the thread is preempted, migrated, signalled or fenced
// before that store, the kernel sends it to the abort stub, and nothing has changed. No section
// retries: an abort is a miss.
//
// Labels: 20 descriptor, 21 start, 22 just after the commit, 23 abort, 24 miss.

// Opens a section, or misses. `scratch` is a 32-bit register. r11 holds the descriptor from here on.
.macro rseq_alloc_begin area, slab, scratch, miss
    .pushsection __rseq_cs, "aw?", @progbits    // the name that tools which rewrite code look for
    .balign 32
20: .long 0, 0                                  // version, flags
    .quad 21f, 22f - 21f, 23f                   // start, length, abort address
    .popsection

    .p2align 6, , 1                             // pads next to nothing, but aligns the function
    lea r11, [rip + 20b]
    mov qword ptr [\area + {SECTION}], r11      // the section starts right after this store
21: mov \scratch, dword ptr [\area + {CPU_ID}]
    cmp \scratch, dword ptr [\slab + {NAME}]    // x86 keeps loads in order, so this comes first
    jne \miss
.endm

// The abort stub, which counts the abort and runs on into whatever follows it.
.macro rseq_alloc_abort slab, counter
    .byte 0x0f, 0xb9, 0x3d                      // makes the signature the operand of a trap
    .long {SIGNATURE}
23: lock inc qword ptr [\slab + {ABORTS} + 8 * \counter]
.endm

// An inlined section's stub lies outside the function around it, and a profiler's signal that lands
// in the section is delivered there. So the stub has unwind information of its own: that of a frame
// with no stack, called from the section's start.
.macro rseq_alloc_stub_begin
    .pushsection .text.unlikely.rseq_alloc_aborts, "ax?", @progbits
    .cfi_startproc simple
    .cfi_def_cfa rsp, 0
    .cfi_escape 0x10, 16, 2, 0x7b, 8            // the return address is at r11 + 8
.endm

.macro rseq_alloc_stub_end
    .cfi_endproc
    .popsection
.endm
