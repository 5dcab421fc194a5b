//! The QEMU process that is the carrier, and the threads that serve it.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use cxlpod_images::{Guest, Qemu};
use cxlpod_protocol::{HOST_TAG, SYSTEM_TAG};
use cxlpod_store::Store;
use cxlpod_virtio::{VhostUser, Worker};
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session, VirtioFs};

use super::ram::{self, Ram};
use crate::base::error::{Context, Result};
use crate::base::stdio::say;
use crate::base::threads::Kind;
use crate::link::Link;
use crate::link::arguments::COMMON_ARGUMENTS;
use crate::link::qemu::Machine;

/// With `erms` or `fsrm` the kernel copies byte by byte, which takes four times as long here. The
/// others only cost time.
const CPU: &str = "max,-erms,-fsrm,-la57,-pku,-pks,-mpx";

/// The kernel's ticks a second. Told its loops for each, it does not measure them on every CPU.
const HZ: u64 = 100;

/// Each request queue of a file system takes QEMU two descriptors. Further CPUs share them.
const MAX_QUEUES: usize = 16;

const ARGUMENTS: &[&str] = &[
    // QEMU emulates only AMD's extensions.
    "initcall_blacklist=vmx_init",
    // Our file server fills pages behind QEMU's back, so QEMU would go on running the code that it
    // had translated from them. Zeroing a page when it is allocated makes it forget that.
    "init_on_alloc=1",
    // Setting a device up changes QEMU's map of memory. Another CPU can meanwhile use an index
    // into the old map, which crashes QEMU or reaches the wrong device. The agent starts the others.
    "maxcpus=1 noreplace-smp",
    // Nobody reads this machine's pressure, and each switch of threads would pay for it.
    "psi=0",
    // Every node probes for performance counters.
    "kvm.report_ignored_msrs=0",
];

/// Without these, older versions of QEMU lose timer interrupts and hang.
const OLD_QEMU_ARGUMENTS: &[&str] = &["nohz=off highres=off"];

pub(super) struct Parts {
    pub emulator: Qemu,
    pub images: Guest,
    /// CPUs for the pod. There is one more, which the agent keeps it from.
    pub cpus: usize,
    pub ram: Ram,
    /// The bytes in all nodes' views of the modelled pools.
    pub views: u64,
    pub host: Arc<Store>,
    pub system: Arc<Store>,
    pub link: Arc<Link>,
    pub agent: UnixStream,
}

/// Dropping the result kills QEMU. The carrier caches no writes, so there is nothing to lose.
pub(super) fn start(parts: Parts) -> Result<Machine> {
    let mut command = parts.emulator.command();
    describe(&mut command, &parts);
    let plugin = (parts.views > 0).then(|| super::plugin::add(&mut command, parts.views));
    let plugin = plugin.transpose()?.unwrap_or_default();
    forbid_preemption_on_wake_up(&mut command);
    // With a queue for each CPU, a reply interrupts the one that waits for it, and no third thread.
    let queues = (parts.cpus + 1).min(MAX_QUEUES) as u16;
    let count = format!("vhost-user-fs-device.num-request-queues={queues}");
    command.args(["-global", &count]);
    let serve = |tag, store, caching| {
        let device = VirtioFs::new(tag, Session::new(store, caching));
        serve(tag, device.with_request_queues(queues)).map(|socket| (tag, socket))
    };
    let sockets = [
        ("agent", parts.agent.into()),
        serve(HOST_TAG, parts.host, Caching::Passthrough)?,
        serve(SYSTEM_TAG, parts.system, Caching::Immutable)?,
    ];
    Machine::start(command, &parts.images, sockets, plugin, parts.link)
}

/// No path is part of an option with commas, where QEMU would take it apart.
fn describe(command: &mut Command, parts: &Parts) {
    let kilohertz = super::tsc::kilohertz();
    let clock = format!("tsc_early_khz={kilohertz} lpj={}", kilohertz * 1000 / HZ);
    let mut arguments = [COMMON_ARGUMENTS, ARGUMENTS, &[&clock]].concat();
    let version = parts.emulator.major_version();
    if version < Qemu::RELIABLE_VERSION {
        say(format_args!(
            "QEMU {version} sometimes hangs the carrier; see `cxlpod doctor`"
        ));
        arguments.extend(OLD_QEMU_ARGUMENTS);
    }
    if parts.ram.has_reverse_maps {
        arguments.push("kvm.tdp_mmu=0");
    }
    let limit = parts
        .ram
        .spare_range()
        .map(|it| format!("mem={}", it.start));
    if let Some(limit) = &limit {
        arguments.push(limit);
        command.args(["-machine", &format!("max-ram-below-4g={}", ram::LOW)]);
    }
    let size = parts.ram.at_boot + parts.ram.spare;
    let memory = format!("memory-backend-memfd,id=ram,share=on,size={size}");
    command
        .args(["-accel", "tcg,thread=multi", "-cpu", CPU])
        .args([
            "-machine",
            "q35,memory-backend=ram,sata=off,smbus=off,smm=off,vmport=off",
        ])
        .args(["-smp", &(parts.cpus + 1).to_string(), "-object", &memory])
        .args(["-append", &arguments.join(" ")]);
}

/// An emulated CPU holds a spin lock when it interrupts another. If the host let the thread of that
/// other CPU take its core, that one would spin on the lock for a whole time slice.
fn forbid_preemption_on_wake_up(command: &mut Command) {
    // SAFETY: the closure makes two system calls, whose one pointer is to a live value. That has
    // only integers, for which zero is valid.
    unsafe {
        command.pre_exec(|| {
            // A policy that the user has chosen stays, and a refusal only costs time.
            if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
                libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
            }
            Ok(())
        });
    }
}

/// Serves `device` on a thread that ends when QEMU does, and returns QEMU's end of the socket.
fn serve(tag: &str, device: VirtioFs) -> Result<OwnedFd> {
    let action = "start the carrier's file server";
    let (ours, theirs) = UnixStream::pair().during(action)?;
    let server = Worker::new(Box::new(device)).and_then(|worker| VhostUser::new(worker, ours));
    let server = server.during(action)?;
    Kind::VhostUser.spawn(format!("carrier {tag}"), move || {
        if let Err(error) = server.run() {
            say(format_args!("the carrier's file server failed: {error}"));
        }
    })?;
    Ok(theirs.into())
}
