//! The system calls that each kind of thread may make.

use std::collections::BTreeMap;

use cxlpod_memory::Windows;
use libc::*;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

use super::Kind;

const KVM_RUN: u64 = 0xae80;
const KVM_GET_REGS: u64 = 0x8090_ae81;
const KVM_GET_VCPU_EVENTS: u64 = 0x8040_ae9f;
const KVM_KVMCLOCK_CTRL: u64 = 0xaead;
const KVM_SIGNAL_MSI: u64 = 0x4020_aea5;
const KVM_SET_USER_MEMORY_REGION: u64 = 0x4020_ae46;
const KVM_SET_REGS: u64 = 0x4090_ae82;
const KVM_GET_SREGS: u64 = 0x8138_ae83;
const KVM_GET_FPU: u64 = 0x81a0_ae8c;
const KVM_SET_GUEST_DEBUG: u64 = 0x4048_ae9b;
const KVM_X86_SET_MCE: u64 = 0x4040_ae9e;
const KVM_SET_VCPU_EVENTS: u64 = 0x4040_aea0;

const VCPU_IOCTLS: &[u64] = &[
    KVM_RUN,
    KVM_KVMCLOCK_CTRL,
    KVM_SIGNAL_MSI,
    // For the decoders that a guest commits, and the lines that it poisons.
    KVM_SET_USER_MEMORY_REGION,
    // To look into an error, to undo an instruction, and to raise an exception.
    KVM_GET_REGS,
    KVM_GET_SREGS,
    KVM_GET_VCPU_EVENTS,
    KVM_SET_REGS,
    KVM_SET_VCPU_EVENTS,
    KVM_X86_SET_MCE,
];

/// To show and change registers, and to step.
const DEBUGGER_IOCTLS: &[u64] = &[
    KVM_GET_REGS,
    KVM_GET_SREGS,
    KVM_GET_FPU,
    KVM_SET_REGS,
    KVM_SET_GUEST_DEBUG,
];

/// To interrupt a node, and to open an isolated one's windows on what it is granted.
const FILE_SERVER_IOCTLS: &[u64] = &[KVM_SIGNAL_MSI, Windows::IOCTLS[0], Windows::IOCTLS[1]];

/// Calls that do the same job. Which one is made depends on the library, its version and the
/// kernel's, so a thread that may make one may make all.
const ALIKE: &[&[c_long]] = &[
    &[SYS_read, SYS_readv],
    &[SYS_write, SYS_writev],
    &[SYS_pread64, SYS_preadv, SYS_preadv2],
    &[SYS_pwrite64, SYS_pwritev, SYS_pwritev2],
    &[SYS_poll, SYS_ppoll],
    &[SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2],
    &[SYS_nanosleep, SYS_clock_nanosleep],
    &[SYS_clock_gettime, SYS_gettimeofday, SYS_time],
    &[SYS_open, SYS_openat],
    &[SYS_fstat, SYS_newfstatat, SYS_statx],
    &[SYS_readlink, SYS_readlinkat],
    &[SYS_mkdir, SYS_mkdirat],
    &[SYS_mknod, SYS_mknodat],
    &[SYS_symlink, SYS_symlinkat],
    &[SYS_link, SYS_linkat],
    &[SYS_unlink, SYS_rmdir, SYS_unlinkat],
    &[SYS_rename, SYS_renameat, SYS_renameat2],
    &[SYS_chmod, SYS_fchmodat, SYS_fchmodat2],
    &[SYS_chown, SYS_fchownat],
];

/// System calls, each with the reason for it.
type Calls = &'static [(c_long, &'static str)];

const EVERY_THREAD: Calls = &[
    (SYS_brk, "allocate memory"),
    (SYS_mremap, "grow an allocation"),
    (SYS_munmap, "free memory"),
    (SYS_madvise, "give freed memory back"),
    (SYS_sched_getaffinity, "glibc counts CPUs for its arenas"),
    (SYS_getrandom, "seed the thread's first hash map"),
    (SYS_futex, "wait for a lock or a channel"),
    (SYS_sched_yield, "spin briefly on a channel"),
    (SYS_clock_gettime, "tell the time where there is no vDSO"),
    (SYS_write, "signal an eventfd; pass on output; report"),
    (SYS_poll, "wait for room in the user's pipe, or an event"),
    (SYS_shutdown, "hang up on a guest that has ended"),
    (SYS_close, "drop a descriptor"),
    (SYS_fcntl, "debug builds check what they close"),
    (SYS_rt_sigreturn, "return from a signal handler"),
    (SYS_restart_syscall, "go on after Ctrl-Z"),
    (SYS_rt_sigprocmask, "end the thread"),
    (SYS_sigaltstack, "end the thread"),
    (SYS_set_robust_list, "musl ends a detached thread"),
    (SYS_set_tid_address, "the same"),
    (SYS_exit, "end the thread"),
    (SYS_gettid, "name the thread in a panic; abort"),
    (SYS_getpid, "abort"),
    (SYS_exit_group, "abort"),
];

/// Calls that every thread may make if the argument at this place has this value.
const EVERY_THREAD_IF: &[(c_long, u8, c_int, &str)] = &[
    (SYS_tgkill, 2, SIGABRT, "abort"),
    (SYS_tkill, 1, SIGABRT, "the same, in musl"),
    (SYS_rt_sigaction, 0, SIGABRT, "abort in spite of a handler"),
    (SYS_rt_sigaction, 0, SIGSEGV, "Rust passes on a crash"),
    (SYS_rt_sigaction, 0, SIGBUS, "the same"),
    (SYS_prctl, 0, PR_SET_VMA, "glibc 2.39 names its arenas"),
];

const VCPU: Calls = &[(SYS_fallocate, "sanitize a device")];

const DEVICE: Calls = &[
    (SYS_epoll_wait, "wait for a doorbell"),
    (SYS_read, "move the agent's input; take an event"),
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
];

const EVENT_READER: Calls = &[(SYS_read, "take an event")];

/// Any other call raises `SIGSYS`, for [`refusal`](super::refusal) to answer.
pub(super) fn of(kind: Kind) -> Result<BpfProgram, BackendError> {
    let (calls, ioctls): (&[Calls], &[u64]) = match kind {
        Kind::Vcpu => (&[VCPU], VCPU_IOCTLS),
        Kind::Debugger => (&[STREAM], DEBUGGER_IOCTLS),
        Kind::Device => (&[DEVICE], &[KVM_SIGNAL_MSI]),
        Kind::FileServer => (&[DEVICE, cxlpod_store::SYSCALLS], FILE_SERVER_IOCTLS),
        Kind::VhostUser => (&[DEVICE, cxlpod_store::SYSCALLS, VHOST_USER], &[]),
        Kind::Stream => (&[STREAM], &[]),
        Kind::Guard => (&[EVENT_READER], Windows::IOCTLS),
    };
    let mut rules = BTreeMap::new();
    for (call, _) in calls.iter().copied().flatten().chain(EVERY_THREAD) {
        let alike = ALIKE.iter().copied().find(|calls| calls.contains(call));
        let alike = alike.unwrap_or(std::slice::from_ref(call));
        rules.extend(alike.iter().map(|&call| (call, Vec::new())));
    }
    let mut allow = |call, place, comparison, value| {
        let condition = SeccompCondition::new(place, SeccompCmpArgLen::Dword, comparison, value);
        let rule = SeccompRule::new(vec![condition?])?;
        rules.entry(call).or_default().push(rule);
        Ok(())
    };
    // Allocating memory, but never code.
    for call in [SYS_mmap, SYS_mprotect] {
        allow(call, 2, MaskedEq(PROT_EXEC as u64), 0)?;
    }
    for &(call, place, value, _) in EVERY_THREAD_IF {
        allow(call, place, Eq, value as u64)?;
    }
    // Getting a vCPU out of the guest. The second call is musl's.
    if matches!(kind, Kind::Vcpu | Kind::Debugger) {
        allow(SYS_tgkill, 2, Eq, SIGRTMIN() as u64)?;
        allow(SYS_tkill, 1, Eq, SIGRTMIN() as u64)?;
    }
    for &request in ioctls {
        allow(SYS_ioctl, 1, Eq, request)?;
    }
    let (refuse, allow) = (SeccompAction::Trap, SeccompAction::Allow);
    SeccompFilter::new(rules, refuse, allow, TargetArch::x86_64)?.try_into()
}
