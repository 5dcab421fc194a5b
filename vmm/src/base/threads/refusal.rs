//! What becomes of a system call that a filter refuses: it fails, and a line on stderr names it and
//! its thread. Killing the process instead would lose every node's dirty data to a C library that
//! had merely begun to try a new call.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_long, c_void};
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{REG_RAX, REG_RDI, REG_RSI, SIGSYS, siginfo_t, ucontext_t};
use syscalls::Sysno;

use crate::base::stdio::Blocking;

/// The first call that came with Linux 5.1. A library that tries such a call falls back on an older
/// one only after `ENOSYS`.
const FIRST_NEW_CALL: c_long = 424;

/// glibc's allocator looks at these from whichever thread first wants to know, and does without.
const ALLOCATORS_FILES: [&CStr; 3] = [
    c"/proc/sys/vm/overcommit_memory",
    c"/sys/devices/system/cpu/online",
    c"/proc/stat",
];

const NAME_LEN: usize = 32;

thread_local! {
    /// The name of a confined thread, padded with spaces. It needs no destructor, so a signal
    /// handler can read it at any time.
    static NAME: Cell<Option<[u8; NAME_LEN]>> = const { Cell::new(None) };
}

/// What the process did with `SIGSYS` before.
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

/// Each call is named once, so that a guest cannot fill the user's log.
static NAMED: [AtomicBool; 1024] = [const { AtomicBool::new(false) }; _];

/// Gets the calling thread ready for its filter.
pub(super) fn prepare(name: &str) {
    let mut bytes = name.bytes();
    NAME.set(Some(std::array::from_fn(|_| bytes.next().unwrap_or(b' '))));
    // SAFETY: a `sigaction` of zeros is valid, and the handler takes no lock and allocates nothing.
    PREVIOUS.get_or_init(|| unsafe {
        let (mut ours, mut previous): (libc::sigaction, _) = std::mem::zeroed();
        ours.sa_sigaction = handle as *const () as usize;
        ours.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(SIGSYS, &ours, &mut previous);
        previous
    });
    // While it is blocked, the signal kills. It is a valid one, so this cannot fail.
    let _ = vmm_sys_util::signal::unblock_signal(SIGSYS);
}

extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    const SYS_SECCOMP: c_int = 1;
    // SAFETY: the kernel passes both, and nothing else refers to them.
    let (code, context) = unsafe { ((*info).si_code, &mut *context.cast::<ucontext_t>()) };
    let Some(thread) = NAME.get().filter(|_| code == SYS_SECCOMP) else {
        return pass_on(signal, info, context);
    };
    let registers = &mut context.uc_mcontext.gregs;
    let [call, first, second] = [REG_RAX, REG_RDI, REG_RSI].map(|it| registers[it as usize]);
    let path = match call {
        libc::SYS_open => first,
        libc::SYS_openat => second,
        _ => 0,
    };
    // SAFETY: this thread has just passed the pointer to the kernel as a C string.
    let path = (path != 0).then(|| unsafe { CStr::from_ptr(path as _) });
    let is_expected = path.is_some_and(|path| ALLOCATORS_FILES.contains(&path));
    if !is_expected && !NAMED[call as usize % NAMED.len()].swap(true, Ordering::Relaxed) {
        report(call, second, thread.trim_ascii_end());
    }
    let errno = match call {
        ..FIRST_NEW_CALL => libc::EPERM,
        _ => libc::ENOSYS,
    };
    registers[REG_RAX as usize] = (-errno).into();
}

fn report(call: c_long, second_argument: i64, thread: &[u8]) {
    let name = Sysno::new(call as usize).map_or("a new call", |call| call.name());
    let mut line = io::Cursor::new([0; 256]);
    // It has room, and nothing can be done about a stderr that has none.
    let _ = write!(line, "cxlpod: seccomp refused {name}");
    if call == libc::SYS_ioctl {
        let _ = write!(line, " {:#x}", second_argument as u32);
    }
    let thread = thread.escape_ascii();
    let _ = writeln!(line, " (system call {call}) on the thread \"{thread}\"");
    let _ = Blocking::stderr().write_all(&line.get_ref()[..line.position() as usize]);
}

/// The signal is not from one of our filters.
fn pass_on(signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t) {
    type Handler = extern "C" fn(c_int, *mut siginfo_t, &mut ucontext_t);
    match PREVIOUS.get().map_or(libc::SIG_DFL, |it| it.sa_sigaction) {
        libc::SIG_IGN => {}
        libc::SIG_DFL => std::process::abort(),
        // SAFETY: the kernel would have called it so. On x86-64, one that takes only the signal
        // ignores the rest.
        handler => unsafe { std::mem::transmute::<usize, Handler>(handler)(signal, info, context) },
    }
}
