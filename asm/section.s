// What every critical section is made of. Intel syntax; Rust fills in the names in braces.
//
// A section works on the slab of the CPU that it runs on, and ends in one committing store. If the
// thread is preempted, migrated, signalled or fenced before that store, the kernel sends it to the
// abort stub, and nothing has changed. No section retries: an abort is a miss.
//
// Labels: 20 descriptor, 21 start, 22 just after the commit, 23 abort, 24 miss.

// Opens a section, and leaves the address of this CPU's slab in `slab`, or misses.
// `slab32` is the low half of `slab`.
.macro rseq_alloc_begin area, gate, slab, slab32, miss
    .pushsection .data.rel.ro.rseq_alloc_sections, "aw?", @progbits
    .balign 32
20: .long 0, 0                                  // version, flags
    .quad 21f, 22f - 21f, 23f                   // start, length, abort address
    .popsection

    .p2align 6, , 1                             // pads next to nothing, but aligns the function
    lea \slab, [rip + 20b]
    mov qword ptr [\area + {SECTION}], \slab    // the section starts right after this store
21: mov \slab32, dword ptr [\area + {CPU_ID}]
    cmp \slab32, dword ptr [\gate + {BOUND}]    // unsigned, so an unregistered thread misses too
    jae \miss
    shl \slab, {SLAB_SHIFT}
    add \slab, qword ptr [\gate + {SLABS}]      // loaded after the bound, which is stored last
.endm

// The abort stub, which counts the abort and runs on into whatever follows it.
.macro rseq_alloc_abort gate, counter
    .byte 0x0f, 0xb9, 0x3d                      // makes the signature the operand of a trap
    .long {SIGNATURE}
23: lock inc qword ptr [\gate + {ABORTS} + 8 * \counter]
.endm
