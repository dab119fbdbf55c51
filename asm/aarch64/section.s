// What every critical section is made of. Rust fills in the names in braces.
//
// A section works on the slab that its thread remembers, if that slab names the CPU that the thread
// runs on. It ends in one committing store. If the thread is preempted, migrated, signalled or fenced
// before that store, the kernel sends it to the abort stub, and nothing has changed. No section
// retries: an abort is a miss.
//
// This processor reorders loads and stores. The load of the name acquires, so that the section sees
// all that was done while the slab was closed. A push's commit releases, so that a thread on another
// CPU which sees the new top also sees what lies under it. front/per_cpu/model checks both.
//
// Registers: x14 scratch, x15 the class's `current`, x16 its address, x17 the descriptor.
// Labels: 20 descriptor, 21 start, 22 just after the commit, 23 abort, 24 miss.

// Opens a section and loads x15 and x16, or misses.
.macro rseq_alloc_begin area, slab, class, miss
    .pushsection __rseq_cs, "aw?", @progbits    // the name that tools which rewrite code look for
    .balign 32
20: .long 0, 0                                  // version, flags
    .quad 21f, 22f - 21f, 23f                   // start, length, abort address
    .popsection

    adrp x17, 20b
    add x17, x17, :lo12:20b
    str x17, [\area, #{SECTION}]                // the section starts right after this store
21: ldr w15, [\area, #{CPU_ID}]
    ldar w14, [\slab, #{NAME}]
    cmp w14, w15
    b.ne \miss
    add x16, \slab, \class, lsl #3
    ldr x15, [x16, #{CURRENT}]!
.endm

// The abort stub, which counts the abort and runs on into whatever follows it. The kernel comes here
// by a return from an exception, which needs no landing pad.
.macro rseq_alloc_abort slab, counter
    .inst {SIGNATURE}                           // a trap
23: add x16, \slab, #({ABORTS} + 8 * \counter)
27: ldxr x15, [x16]
    add x15, x15, #1
    stxr w14, x15, [x16]
    cbnz w14, 27b
.endm

// An inlined section's stub lies outside the function around it, and a profiler's signal that lands
// in the section is delivered there. So the stub has unwind information of its own: that of a frame
// with no stack, called from the section's start. It returns through x16, since x30 may still hold
// that function's own return address.
.macro rseq_alloc_stub_begin
    .pushsection .text.unlikely.rseq_alloc_aborts, "ax?", @progbits
    .balign 4
    .cfi_startproc simple
    .cfi_def_cfa sp, 0
    .cfi_return_column 16
    .cfi_escape 0x10, 16, 2, 0x81, 8            // the return address is at x17 + 8
.endm

.macro rseq_alloc_stub_end
    .cfi_endproc
    .popsection
.endm
