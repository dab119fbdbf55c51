//! Counts `madvise` calls with a seccomp filter that reports each one and lets it go ahead.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

static CALLS: AtomicUsize = AtomicUsize::new(0);

/// Starts counting for this thread and those that it starts, and gives a way to read the count.
/// `None` where the kernel, or a sandbox with a listener of its own, does not allow it.
pub fn count_calls() -> Option<impl Fn() -> usize> {
    // The listener starts first, so that the filter does not apply to it.
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || receiver.recv().map(listen));
    let instruction = |code: u32, skip, k| libc::sock_filter { code: code as u16, jt: skip, jf: 0, k };
    let mut filter = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_madvise as u32),
        instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_USER_NOTIF),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    let (operation, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // SAFETY: the kernel copies the program.
    let listener = unsafe { libc::syscall(libc::SYS_seccomp, operation, flags, &raw const program) };
    (listener >= 0).then(|| {
        sender.send(listener as i32).unwrap();
        || CALLS.load(Ordering::Relaxed)
    })
}

fn listen(listener: i32) {
    const RECEIVE: libc::Ioctl = libc::_IOWR::<libc::seccomp_notif>(b'!' as u32, 0);
    const SEND: libc::Ioctl = libc::_IOWR::<libc::seccomp_notif_resp>(b'!' as u32, 1);
    loop {
        // SAFETY: all zeroes is a valid notification, and each request gets the structure that it names.
        unsafe {
            let mut call: libc::seccomp_notif = std::mem::zeroed();
            if libc::ioctl(listener, RECEIVE, &raw mut call) == 0 {
                CALLS.fetch_add(1, Ordering::Relaxed);
                let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
                let mut reply = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags };
                libc::ioctl(listener, SEND, &raw mut reply);
            }
        }
    }
}
