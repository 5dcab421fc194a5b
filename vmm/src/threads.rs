//! Threads that handle what guests write, each under the seccomp filter of its kind.
//!
//! A forbidden call fails with `EPERM`. Killing the process instead would lose every node's dirty
//! data to a C library that had merely begun to try a new call.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use cxlpod_memory::Windows;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

use crate::error::{Context, Result};

const KVM_RUN: u64 = 0xae80;
const KVM_KVMCLOCK_CTRL: u64 = 0xaead;
const KVM_SIGNAL_MSI: u64 = 0x4020_aea5;
const KVM_SET_USER_MEMORY_REGION: u64 = 0x4020_ae46;

/// The last is for the decoders that a guest commits.
const VCPU_IOCTLS: &[u64] = &[
    KVM_RUN,
    KVM_KVMCLOCK_CTRL,
    KVM_SIGNAL_MSI,
    KVM_SET_USER_MEMORY_REGION,
];

/// System calls, each with the reason for it.
type Calls = &'static [(c_long, &'static str)];

const EVERY_THREAD: Calls = &[
    (SYS_brk, "allocate memory"),
    (SYS_mremap, "grow an allocation"),
    (SYS_munmap, "free memory"),
    (SYS_madvise, "give freed memory back"),
    (SYS_futex, "wait for a lock or a channel"),
    (SYS_sched_yield, "spin briefly on a channel"),
    (SYS_clock_gettime, "tell the time where there is no vDSO"),
    (
        SYS_write,
        "signal an eventfd; pass on output; report a panic",
    ),
    (SYS_shutdown, "hang up on a guest that has ended"),
    (SYS_close, "drop a descriptor"),
    (SYS_fcntl, "debug builds check what they close"),
    (SYS_rt_sigreturn, "return from a signal handler"),
    (SYS_restart_syscall, "go on after Ctrl-Z"),
    (SYS_rt_sigprocmask, "end the thread"),
    (SYS_sigaltstack, "end the thread"),
    (SYS_exit, "end the thread"),
    (SYS_exit_group, "abort"),
];

const DEVICE: Calls = &[
    (SYS_epoll_wait, "wait for a doorbell"),
    (SYS_epoll_pwait, "the same, in other C libraries"),
    (SYS_read, "move the agent's input"),
];

const VHOST_USER: Calls = &[
    (SYS_epoll_ctl, "watch a new doorbell"),
    (SYS_recvmsg, "take QEMU's requests and descriptors"),
    (SYS_sendmsg, "answer them"),
    (SYS_lseek, "check the size of the guest's RAM"),
];

const STREAM: Calls = &[
    (SYS_read, "read the carrier's console"),
    (SYS_recvfrom, "read the agent's reports"),
    (SYS_sendto, "answer them"),
    (SYS_poll, "wait for room in the user's pipe"),
];

const SENTRY: Calls = &[
    (SYS_poll, "wait for an event, or for the end"),
    (SYS_ppoll, "the same, in other C libraries"),
    (SYS_read, "take the event"),
];

/// What a thread does, which decides what it may do.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    /// Runs a vCPU, and the registers that it touches.
    Vcpu,
    /// Runs a virtio device that has no files.
    Device,
    /// Serves a store to a node.
    FileServer,
    /// Serves a store to the carrier.
    VhostUser,
    /// Reads what a guest says, and passes it on.
    Stream,
    /// Decides on an isolated node's touches of its peers' RAM.
    Guard,
    /// Passes on the host's changes to the store, or writes to it behind the nodes.
    Watcher,
}

/// To interrupt a node, and to open an isolated one's windows on what it is granted.
const FILE_SERVER_IOCTLS: &[u64] = &[KVM_SIGNAL_MSI, Windows::IOCTLS[0], Windows::IOCTLS[1]];

impl Kind {
    fn filter(self) -> Result<BpfProgram, seccompiler::BackendError> {
        let (calls, ioctls): (&[Calls], &[u64]) = match self {
            Self::Vcpu => (&[], VCPU_IOCTLS),
            Self::Device => (&[DEVICE], &[KVM_SIGNAL_MSI]),
            Self::FileServer => (&[DEVICE, cxlpod_store::SYSCALLS], FILE_SERVER_IOCTLS),
            Self::VhostUser => (&[DEVICE, cxlpod_store::SYSCALLS, VHOST_USER], &[]),
            Self::Stream => (&[STREAM], &[]),
            Self::Guard => (&[SENTRY], Windows::IOCTLS),
            Self::Watcher => (&[SENTRY, cxlpod_store::SYSCALLS], &[]),
        };
        let calls = calls.iter().copied().flatten().chain(EVERY_THREAD);
        let mut rules: BTreeMap<_, _> = calls.map(|&(call, _)| (call, Vec::new())).collect();
        let when = |argument, comparison, value| {
            let condition =
                SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value);
            SeccompRule::new(vec![condition?])
        };
        // Allocating memory, but never code.
        for call in [SYS_mmap, SYS_mprotect] {
            let not_executable = when(2, SeccompCmpOp::MaskedEq(PROT_EXEC as u64), 0)?;
            rules.insert(call, vec![not_executable]);
        }
        for &request in ioctls {
            let allowed = when(1, SeccompCmpOp::Eq, request)?;
            rules.entry(SYS_ioctl).or_default().push(allowed);
        }
        let refuse = SeccompAction::Errno(EPERM as u32);
        SeccompFilter::new(rules, refuse, SeccompAction::Allow, TargetArch::x86_64)?.try_into()
    }

    /// Starts a thread, which runs `body` only if it could be confined.
    pub fn spawn(
        self,
        name: String,
        body: impl FnOnce() + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        let filter = self.filter().during("build a seccomp filter")?;
        let (confined, is_confined) = mpsc::channel();
        let thread = thread::Builder::new().name(name).spawn(move || {
            let applied = seccompiler::apply_filter(&filter);
            let may_run = applied.is_ok();
            if confined.send(applied).is_ok() && may_run {
                body();
            }
        });
        let thread = thread.during("start a thread")?;
        let applied = is_confined.recv().during("start a thread")?;
        applied.during("install a seccomp filter")?;
        Ok(thread)
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;
    use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
    use rustix::net::{AddressFamily, SocketType, socket};

    use super::*;

    fn on<T: Send + 'static>(kind: Kind, call: fn() -> rustix::io::Result<T>) -> Option<Errno> {
        let (sender, result) = mpsc::channel();
        let body = move || sender.send(call().err()).unwrap();
        kind.spawn("test".into(), body).unwrap().join().unwrap();
        result.recv().unwrap()
    }

    fn map(protection: ProtFlags) -> rustix::io::Result<()> {
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        unsafe { mmap_anonymous(std::ptr::null_mut(), 4096, protection, MapFlags::PRIVATE) }
            .map(drop)
    }

    #[test]
    fn no_kind_may_open_a_socket_map_code_or_use_other_ioctls() {
        use Kind::*;
        for kind in [Vcpu, Device, FileServer, VhostUser, Stream, Guard, Watcher] {
            let refused = Some(Errno::PERM);
            let new_socket = || socket(AddressFamily::UNIX, SocketType::STREAM, None);
            assert_eq!(on(kind, new_socket), refused, "{kind:?}");
            assert_eq!(on(kind, || map(ProtFlags::EXEC)), refused, "{kind:?}");
            let ioctl = || rustix::io::ioctl_fionread(rustix::stdio::stdin());
            assert_eq!(on(kind, ioctl), refused, "{kind:?}");
            assert_eq!(on(kind, || map(ProtFlags::READ)), None, "{kind:?}");
        }
    }

    #[test]
    fn only_file_servers_may_open_files() {
        use rustix::fs::{CWD, Mode, OFlags, openat};
        let open = || openat(CWD, "/", OFlags::PATH, Mode::empty());
        for kind in [Kind::Vcpu, Kind::Device, Kind::Stream, Kind::Guard] {
            assert_eq!(on(kind, open), Some(Errno::PERM), "{kind:?}");
        }
        assert_eq!(on(Kind::FileServer, open), None);
    }
}
