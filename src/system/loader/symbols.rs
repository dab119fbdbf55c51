//! Symbols as the linkers bound them.

/// The address that the linkers bound a symbol to, even if this crate defines it too. A `weak` one
/// may be missing, and is then zero.
macro_rules! address_of {
    (weak $symbol:literal) => { $crate::system::symbols::address_of!(@after concat!(".weak ", $symbol), $symbol) };
    ($symbol:literal) => { $crate::system::symbols::address_of!(@after "", $symbol) };
    (@after $directive:expr, $symbol:literal) => {{
        #[inline(always)]
        fn load() -> usize {
            let address;
            // SAFETY: reads an entry of the global offset table.
            unsafe {
                core::arch::asm!(
                    $directive,
                    $crate::system::arch::linking::load_address!("{0}", $symbol),
                    out(reg) address,
                    options(nostack, pure, nomem, preserves_flags),
                );
            }
            address
        }
        load()
    }};
}
pub(crate) use address_of;
