//! Seccomp filters that make one system call fail, or forbid all but some.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};

const LOAD_CALL: sock_filter = step(BPF_LD | BPF_W | BPF_ABS, 0, 0);

const fn step(code: u32, jf: u8, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf, k }
}

fn answer(action: u32) -> sock_filter {
    step(BPF_RET | BPF_K, 0, action)
}

fn answer_if(call: i64, action: u32) -> [sock_filter; 2] {
    [step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32), answer(action)]
}

/// From now on `call` fails with `errno`, in this thread and whatever it starts. It does not
/// allocate, so it can run between `fork` and `exec`.
pub fn deny(call: i64, errno: i32) {
    let [test, refuse] = answer_if(call, libc::SECCOMP_RET_ERRNO | errno as u32);
    install(&mut [LOAD_CALL, test, refuse, answer(libc::SECCOMP_RET_ALLOW)]);
}

/// From now on any other call by this thread, or by one that it starts, kills the process.
pub fn allow_only(calls: impl Iterator<Item = i64>) {
    let mut steps = vec![LOAD_CALL];
    steps.extend(calls.flat_map(|call| answer_if(call, libc::SECCOMP_RET_ALLOW)));
    steps.push(answer(libc::SECCOMP_RET_KILL_PROCESS));
    install(&mut steps);
}

fn install(steps: &mut [sock_filter]) {
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel copies the program.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program), 0);
    }
}
