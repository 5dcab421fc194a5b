use std::collections::HashSet;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::os::unix::thread::JoinHandleExt;
use std::process::{Command, Output};
use std::time::Duration;

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use rustix::net::{AddressFamily, SocketType, socket};

use super::Kind::*;
use super::*;
use crate::base::event;
use crate::base::stdio::Blocking;
use crate::base::stop::Stop;

const KINDS: [Kind; 7] = [Vcpu, Device, FileServer, VhostUser, Stream, Guard, Debugger];

fn on<T: Send + 'static>(kind: Kind, call: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = mpsc::channel();
    let body = move || sender.send(call()).unwrap();
    let thread = kind.spawn(format!("n3 {kind:?}"), body).unwrap();
    thread.join().unwrap();
    result.recv().unwrap()
}

/// Runs `body` in a process of its own, since a refusal is named once, and on the real stderr.
fn alone(body: fn()) -> Output {
    const INSIDE: &str = "CXLPOD_TEST_ALONE";
    if std::env::var_os(INSIDE).is_some() {
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
            .unwrap();
        body();
        std::process::exit(0);
    }
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    test.env(INSIDE, "").env("RUST_BACKTRACE", "0");
    test.output().unwrap()
}

#[track_caller]
fn stderr_of(body: fn()) -> String {
    let output = alone(body);
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{}: {stderr}", output.status);
    stderr
}

fn map(protection: ProtFlags) -> rustix::io::Result<()> {
    // SAFETY: the kernel chooses the address, so nothing is replaced.
    unsafe { mmap_anonymous(std::ptr::null_mut(), 4096, protection, MapFlags::PRIVATE) }.map(drop)
}

/// The error of a call whose arguments are all invalid.
fn raw(call: libc::c_long) -> Option<i32> {
    // SAFETY: the descriptors, the pointers and the flags are all invalid.
    let result = unsafe { libc::syscall(call, -1, -1, -1, -1, -1, -1) };
    (result < 0).then(|| std::io::Error::last_os_error().raw_os_error())?
}

#[test]
fn no_kind_may_open_a_socket_map_code_or_use_other_ioctls() {
    let said = stderr_of(|| {
        for kind in KINDS {
            let refused = Some(Errno::PERM);
            let new_socket = || socket(AddressFamily::UNIX, SocketType::STREAM, None).err();
            assert_eq!(on(kind, new_socket), refused, "{kind:?}");
            assert_eq!(on(kind, || map(ProtFlags::EXEC).err()), refused, "{kind:?}");
            let ioctl = || rustix::io::ioctl_fionread(rustix::stdio::stdin()).err();
            assert_eq!(on(kind, ioctl), refused, "{kind:?}");
            assert_eq!(on(kind, || map(ProtFlags::READ).err()), None, "{kind:?}");
        }
    });
    assert_eq!(
        said,
        "cxlpod: seccomp refused socket (system call 41) on the thread \"n3 Vcpu\"\n\
         cxlpod: seccomp refused mmap (system call 9) on the thread \"n3 Vcpu\"\n\
         cxlpod: seccomp refused ioctl 0x541b (system call 16) on the thread \"n3 Vcpu\"\n"
    );
}

#[test]
fn only_file_servers_may_open_files() {
    let said = stderr_of(|| {
        use rustix::fs::{CWD, Mode, OFlags, openat};
        let open = |path| move || openat(CWD, path, OFlags::PATH, Mode::empty()).err();
        let allocators = open("/proc/sys/vm/overcommit_memory");
        assert_eq!(on(Guard, allocators), Some(Errno::PERM));
        for kind in [Vcpu, Device, Stream, Guard] {
            assert_eq!(on(kind, open("/")), Some(Errno::PERM), "{kind:?}");
        }
        assert_eq!(on(FileServer, open("/")), None);
    });
    assert!(said.ends_with("openat (system call 257) on the thread \"n3 Vcpu\"\n"));
}

#[test]
fn a_new_call_seems_not_to_exist_even_if_signals_were_blocked() {
    let said = stderr_of(|| {
        vmm_sys_util::signal::block_signal(libc::SIGSYS).unwrap();
        for call in [libc::SYS_futex_waitv, 999] {
            assert_eq!(on(Device, move || raw(call)), Some(libc::ENOSYS));
        }
    });
    assert!(said.contains("futex_waitv") && said.contains("a new call (system call 999)"));
}

#[test]
fn nothing_that_the_libraries_do_behind_a_threads_back_is_refused() {
    let said = stderr_of(|| {
        for kind in KINDS {
            on(kind, || {
                let blocks: HashSet<_> = (0..=255).map(|byte| vec![byte; 100 << 10]).collect();
                let mut all = Vec::<u8>::new();
                blocks.into_iter().for_each(|block| all.extend(block));
                let (_sender, nothing) = mpsc::channel::<()>();
                assert!(nothing.recv_timeout(Duration::from_millis(1)).is_err());
                assert!(std::panic::catch_unwind(|| panic!("caught")).is_err());
                // What other versions and musl call in place of the above.
                use libc::*;
                for call in [SYS_writev, SYS_poll, SYS_ppoll, SYS_getrandom, SYS_time] {
                    assert_ne!(raw(call), Some(EPERM));
                }
            });
        }
    });
    assert_eq!(said.matches("caught").count(), KINDS.len());
    assert!(!said.contains("seccomp"), "{said}");
}

#[test]
fn a_signal_on_any_kind_of_thread_raises_the_stop_and_wakes_its_waiters() {
    let said = stderr_of(|| {
        // SAFETY: no handler is involved.
        unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
        let stop = Stop::on_signals();
        signal_hook::low_level::raise(libc::SIGHUP).unwrap();
        assert_eq!(stop.signal(), None);
        for kind in KINDS {
            let (finish, finished) = mpsc::channel::<()>();
            let thread = kind.spawn("test".into(), move || _ = finished.recv());
            let thread = thread.unwrap();
            // SAFETY: the thread has not been joined.
            unsafe { libc::pthread_kill(thread.as_pthread_t(), libc::SIGTERM) };
            assert!(event::wait(&[stop.source()], Duration::from_secs(60)));
            assert_eq!(stop.signal(), Some(libc::SIGTERM), "{kind:?}");
            drop(finish);
            thread.join().unwrap();
            stop.raise(0);
        }
    });
    assert_eq!(said, "");
}

#[test]
fn a_confined_thread_can_abort() {
    let output = alone(|| on(Vcpu, || std::process::abort()));
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{output:?}");
    assert_eq!(output.stderr, b"");
}

#[test]
fn every_kind_waits_for_room_in_a_pipe_that_does_not_block() {
    for kind in KINDS {
        let (mut reader, writer) = std::io::pipe().unwrap();
        rustix::io::ioctl_fionbio(&writer, true).unwrap();
        let write = move || Blocking(writer).write_all(&vec![0; 1_000_000]).unwrap();
        let thread = kind.spawn("test".into(), write).unwrap();
        assert_eq!(reader.read_to_end(&mut Vec::new()).unwrap(), 1_000_000);
        thread.join().unwrap();
    }
}
