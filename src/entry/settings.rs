//! Settings in a program's source.

/// Fixes start-up settings in the program's source. The environment still overrides them.
///
/// Each name is that of a variable without its `RSEQ_ALLOC_`, and each value is what the variable
/// would hold. They apply from the first allocation, even one that comes before `main`. Use this once,
/// in the program's own crate.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
///
/// rseq_alloc::settings! {
///     HARD_LIMIT = "2 GiB",
///     KEEP_FREE = "5s",
/// }
/// ```
///
/// A bad value gives one line on standard error at start-up. An unknown name does not compile:
///
/// ```compile_fail
/// rseq_alloc::settings! { HARD_LIMT = "2 GiB" }
/// ```
#[macro_export]
macro_rules! settings {
    ($($name:ident = $value:expr),* $(,)?) => {
        const _: () = {
            $(::core::assert!(
                $crate::__InSource::is_name(::core::stringify!($name)),
                ::core::concat!("rseq-alloc has no setting called ", ::core::stringify!($name)),
            );)*
            #[used]
            #[unsafe(export_name = "rseq_alloc_settings_in_source")]
            static SETTINGS: $crate::__InSource = $crate::__InSource::new(::core::concat!(
                $("RSEQ_ALLOC_", ::core::stringify!($name), "=", $value, "\0",)* "\0"
            ));
        };
    };
}

/// What [`settings!`] defines: `NAME=value` as C strings that lie end to end, the last of them empty.
#[doc(hidden)]
#[repr(transparent)]
pub struct InSource(*const u8);

// SAFETY: it points at text that never changes.
unsafe impl Sync for InSource {}

impl InSource {
    pub const fn new(entries: &'static str) -> Self {
        assert!(matches!(entries.as_bytes(), [0] | [.., 0, 0]));
        Self(entries.as_ptr())
    }

    pub const fn is_name(name: &str) -> bool {
        crate::settings::variables::position_of(name.as_bytes()).is_some()
    }
}
