//! Finding the C++ runtime without depending on it.
//!
//! A weak reference finds one that the program was linked with. One that `dlopen` brought later may
//! be in no scope that `dlsym` searches, and opening it takes memory when there is none. So this
//! reads the loaded objects' symbol tables itself.

use crate::system::exports::find_in_objects;
use crate::system::message::fatal;
use crate::system::relaxed::Relaxed;
use crate::system::symbols::address_of;

macro_rules! runtime_function {
    ($symbol:literal) => {
        Some(address_of!(weak $symbol)).filter(|&address| address != 0).or_else(|| find_elsewhere($symbol, $symbol))
    };
}

type Handler = extern "C-unwind" fn();

/// What `std::get_new_handler` says.
pub fn new_handler() -> Option<Handler> {
    let get = runtime_function!("_ZSt15get_new_handlerv")?;
    // SAFETY: that is the function's signature.
    unsafe { core::mem::transmute::<usize, extern "C" fn() -> Option<Handler>>(get)() }
}

/// Throws `std::bad_alloc`, by a function that both libstdc++ and libc++ export.
pub fn throw_bad_alloc(size: usize) -> ! {
    let Some(throw) = runtime_function!("_ZSt17__throw_bad_allocv") else {
        fatal(format_args!("operator new cannot allocate {size} bytes, and no C++ runtime is there to throw"))
    };
    // SAFETY: that is the function's signature. No frame of ours holds a lock or has a destructor.
    unsafe { core::mem::transmute::<usize, extern "C-unwind" fn() -> !>(throw)() }
}

/// The runtime's own definition of an operator that this library defines too.
pub struct RuntimeForm {
    name: &'static str,
    /// Zero for none, or [`Self::UNKNOWN`].
    address: Relaxed<usize>,
}

impl RuntimeForm {
    const UNKNOWN: usize = usize::MAX;

    pub const fn named(name: &'static str) -> Self {
        Self { name, address: Relaxed::new(Self::UNKNOWN) }
    }

    /// For a program that needs the form at every call. A search takes the loader's lock, which
    /// `fork` can leave held.
    pub fn look_up_for_good(&self) {
        self.address.set(self.search().unwrap_or(0));
    }

    /// Another allocator exports the operators too, but its blocks are not ours to free.
    fn search(&self) -> Option<usize> {
        find_elsewhere(self.name, "_ZSt15get_new_handlerv")
    }

    pub fn address(&self) -> Option<usize> {
        match self.address.get() {
            Self::UNKNOWN => self.search(),
            address => (address != 0).then_some(address),
        }
    }
}

/// The address of a function in the first loaded object, other than this one, that exports both it
/// and `companion`.
fn find_elsewhere(name: &str, companion: &str) -> Option<usize> {
    find_in_objects(|object| {
        let is_the_runtime = !object.is_own() && object.address_of(companion).is_some();
        is_the_runtime.then(|| object.address_of(name))?
    })
}
