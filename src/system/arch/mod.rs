//! The processor. Every instruction, register and address width is in its architecture's folder, here or
//! in `asm/`. The folders have the same files, which define the same names.

#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod target;

#[cfg(feature = "profiling")]
pub use self::target::frames;
pub use self::target::{
    ADDRESS_BITS, LARGEST_PAGE, VDSO_CLOCK_GETTIME, VDSO_GETCPU, bytes_at_least, call_on_stack,
    is_single_stepped, linking, old_glibc_had_threads, prefetch, prefetch_for_later, sections, stack_pointer,
    syscall, thread_pointer,
};
#[cfg(feature = "malloc")]
pub use self::target::{storage, vfork};

/// What unwinding needs of a thread's state.
#[cfg(feature = "profiling")]
#[derive(Clone, Copy)]
pub struct Registers {
    /// An address inside the instruction that is being run.
    pub pc: usize,
    pub stack: usize,
    pub frame: usize,
    /// The return address, where a register may hold it. Otherwise zero.
    pub link: usize,
}

/// How far below a frame's top the caller's registers are saved, in bytes. Zero means still in the register.
#[cfg(feature = "profiling")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    pub frame: usize,
    pub link: usize,
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn each_byte_that_is_large_enough_sets_its_bit(bytes in proptest::array::uniform32(0..128u8), least in 0..128u8) {
            let bits = bytes_at_least(bytes, least);
            (0..32).for_each(|index| assert_eq!(bits >> index & 1 == 1, bytes[index] >= least));
        }
    }

    #[cfg(feature = "profiling")]
    #[test]
    fn saved_registers_that_pack_come_back_the_same() {
        let mut packed = 0;
        for frame_bytes in [16, 96, 272, 512] {
            for (frame, link) in (0..70).flat_map(|frame| (0..70).map(move |link| (8 * frame, 8 * link))) {
                if let Some(bits) = frames::pack(Saved { frame, link }, frame_bytes) {
                    assert!(bits < 1 << frames::SAVED_BITS);
                    assert_eq!(frames::unpack(bits, frame_bytes), Saved { frame, link });
                    packed += 1;
                }
            }
        }
        assert!(packed >= 4 * 32);
    }
}
