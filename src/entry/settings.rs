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
            const ENTRIES: &str = ::core::concat!(
                $("RSEQ_ALLOC_", ::core::stringify!($name), "=", $value, "\0",)* "\0"
            );
            #[used]
            #[unsafe(export_name = "rseq_alloc_settings_in_source")]
            static SETTINGS: $crate::__InSource = $crate::__InSource::new(ENTRIES);
            $crate::__at_load_if_forwarding! { $crate::__InSource::check_limits(ENTRIES) }
        };
    };
}

/// Runs statements before `main`. A build that forwards has no start-up of its own.
#[cfg(forwarding)]
#[doc(hidden)]
#[macro_export]
macro_rules! __at_load_if_forwarding {
    ($($statements:tt)*) => {
        #[used]
        #[cfg_attr(all(unix, not(target_vendor = "apple")), unsafe(link_section = ".init_array"))]
        #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
        #[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
        static AT_LOAD: extern "C" fn() = {
            extern "C" fn at_load() {
                $($statements)*
            }
            at_load
        };
    };
}

#[cfg(not(forwarding))]
#[doc(hidden)]
#[macro_export]
macro_rules! __at_load_if_forwarding {
    ($($statements:tt)*) => {};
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

    #[cfg(forwarding)]
    pub fn check_limits(entries: &str) {
        crate::heap::limits::check(entries.split('\0'));
    }

    pub const fn is_name(name: &str) -> bool {
        crate::settings::variables::position_of(name.as_bytes()).is_some()
    }
}
