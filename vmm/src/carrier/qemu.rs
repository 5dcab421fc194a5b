//! The QEMU process that is the carrier, and the threads that serve it.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use cxlpod_images::{Guest, Qemu};
use cxlpod_protocol::{HOST_TAG, SYSTEM_TAG};
use cxlpod_store::Store;
use cxlpod_virtio::{VhostUser, Worker};
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session, VirtioFs};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::error::{Context, Result};
use crate::link::Link;
use crate::node::boot::COMMON_ARGUMENTS;
use crate::threads::Kind;

/// With `erms` or `fsrm` the kernel copies byte by byte, which takes four times as long here. The
/// others only cost time.
const CPU: &str = "max,-erms,-fsrm,-la57,-pku,-pks,-mpx";

const ARGUMENTS: &[&str] = &[
    // QEMU emulates only AMD's extensions.
    "initcall_blacklist=vmx_init",
    // Our file server fills pages behind QEMU's back, so QEMU would go on running the code that it
    // had translated from them. Zeroing a page when it is allocated makes it forget that.
    "init_on_alloc=1",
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
    pub memory: u64,
    pub host: Arc<Store>,
    pub system: Arc<Store>,
    pub link: Arc<Link>,
    pub agent: UnixStream,
}

/// Dropping it kills QEMU. The carrier caches no writes, so there is nothing to lose.
pub(super) struct Machine {
    process: Child,
    link: Arc<Link>,
}

impl Machine {
    /// QEMU also dies with the calling thread.
    pub fn start(parts: Parts) -> Result<Self> {
        let mut command = parts.emulator.command();
        describe(&mut command, &parts);
        let sockets = [
            ("agent", parts.agent.into()),
            (HOST_TAG, serve(HOST_TAG, parts.host, Caching::Passthrough)?),
            (
                SYSTEM_TAG,
                serve(SYSTEM_TAG, parts.system, Caching::Immutable)?,
            ),
        ];
        for (id, socket) in &sockets {
            command.args([
                "-chardev",
                &format!("socket,id={id},fd={}", socket.as_raw_fd()),
            ]);
        }

        // The serial port and QEMU's own complaints share the log.
        let (mut console, output) = io::pipe().during("make a pipe")?;
        command
            .stdin(Stdio::null())
            .stderr(output.try_clone().during("make a pipe")?);
        // Ctrl-C is for us, and QEMU must outlast it.
        command.stdout(output).process_group(0);
        // SAFETY: the closure makes system calls and nothing else.
        unsafe {
            command.pre_exec(move || {
                for (_, socket) in &sockets {
                    fcntl_setfd(socket, FdFlags::empty())?;
                }
                Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
            });
        }
        let path = parts.emulator.path().display();
        let machine = Self {
            process: command.spawn().during(format_args!("start {path}"))?,
            link: parts.link.clone(),
        };
        Kind::Stream.spawn("carrier console".into(), move || {
            let mut buffer = [0; 4096];
            while let Ok(len @ 1..) =
                rustix::io::retry_on_intr(|| rustix::io::read(&mut console, &mut buffer))
            {
                parts.link.log.append(&buffer[..len]);
            }
        })?;
        Ok(machine)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.link.end("was stopped".to_owned());
        // Both fail only if it has gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// No path is part of an option with commas, where QEMU would take it apart.
fn describe(command: &mut Command, parts: &Parts) {
    let clock = format!("tsc_early_khz={}", super::tsc::kilohertz());
    let interrupts = format!("irqaffinity=1-{}", parts.cpus);
    let mut arguments = [COMMON_ARGUMENTS, ARGUMENTS, &[&clock, &interrupts]].concat();
    let version = parts.emulator.major_version();
    if version < Qemu::RELIABLE_VERSION {
        eprintln!("cxlpod: QEMU {version} sometimes hangs the carrier; see `cxlpod doctor`");
        arguments.extend(OLD_QEMU_ARGUMENTS);
    }
    let memory = format!("memory-backend-memfd,id=ram,share=on,size={}", parts.memory);
    command
        .args([
            "-nodefaults",
            "-no-user-config",
            "-no-reboot",
            "-display",
            "none",
        ])
        .args(["-accel", "tcg,thread=multi", "-cpu", CPU])
        .args([
            "-machine",
            "q35,memory-backend=ram,sata=off,smbus=off,smm=off,vmport=off",
        ])
        .args(["-smp", &(parts.cpus + 1).to_string(), "-object", &memory])
        .args(["-serial", "file:/dev/stdout"])
        .args(["-device", "virtio-serial-pci,max_ports=2"])
        .args(["-device", "virtserialport,chardev=agent"])
        .args(["-append", &arguments.join(" ")]);
    command.arg("-kernel").arg(&parts.images.vmlinux);
    command.arg("-initrd").arg(&parts.images.initramfs);
    for tag in [HOST_TAG, SYSTEM_TAG] {
        let device = format!("vhost-user-fs-pci,chardev={tag},tag={tag},queue-size=1024");
        command.args(["-device", &device]);
    }
}

/// Serves `store` on a thread that ends when QEMU does, and returns QEMU's end of the socket.
fn serve(tag: &str, store: Arc<Store>, caching: Caching) -> Result<OwnedFd> {
    let action = "start the carrier's file server";
    let (ours, theirs) = UnixStream::pair().during(action)?;
    let device = VirtioFs::new(tag, Session::new(store, caching));
    let server = Worker::new(Box::new(device)).and_then(|worker| VhostUser::new(worker, ours));
    let server = server.during(action)?;
    Kind::VhostUser.spawn(format!("carrier {tag}"), move || {
        if let Err(error) = server.run() {
            eprintln!("cxlpod: the carrier's file server failed: {error}");
        }
    })?;
    Ok(theirs.into())
}
