//! What becomes of a volatile region: a DAX device, or RAM.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::thread::JoinHandleExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cxlpod_protocol::cxl::{Usage, Window};
use rustix::system::{finit_module, uname};

use super::sysfs;
use crate::context::Context;

pub const DEVICES: &str = "/sys/bus/dax/devices";
const DEVICE_DAX: &str = "/sys/bus/dax/drivers/device_dax";
const MEMORY: &str = "/sys/devices/system/memory";

/// Nothing of the kernel's or of `/dpc` lands in such memory, so it can be taken offline again.
const MOVABLE: &str = "online_movable";

/// How long the pages of one memory block may take to move.
const TIMEOUT: Duration = Duration::from_secs(20);

/// kmem takes every device that has a size and no driver, now and whenever daxctl asks it to.
pub fn load_kmem(kmem: File, peers: &[PathBuf]) -> io::Result<()> {
    for peer in peers {
        sysfs::write(peer.join("size"), 0)?;
    }
    Ok(finit_module(kmem, c"", 0)?)
}

/// Has the right driver take the DAX device of the region that `assemble` brings about. Returns the
/// suffix and the target of the link to what that makes of it.
pub fn steer(
    region: u64,
    usage: Usage,
    assemble: impl FnOnce() -> io::Result<()>,
) -> io::Result<(&'static str, String)> {
    let name = format!("dax{region}.0");
    let new_memory = format!("{MEMORY}/auto_online_blocks");
    let [before, after] = match usage {
        Usage::Ram => [MOVABLE, "offline"].map(|state| (new_memory.clone(), state)),
        _ => ["new_id", "remove_id"].map(|list| (format!("{DEVICE_DAX}/{list}"), &*name)),
    };
    sysfs::write(before.0, before.1)?;
    assemble().and(sysfs::write(after.0, after.1))?;

    // A driver's refusal shows only in the kernel's log.
    let device = Path::new(DEVICES).join(&name);
    fs::read_link(device.join("driver")).during(format_args!("bind the driver of {name}"))?;
    if usage != Usage::Ram {
        return Ok(("", format!("/dev/{name}")));
    }
    let node = sysfs::read(device.join("target_node"))?;
    Ok((".numa", format!("/sys/devices/system/node/node{node}")))
}

/// Moves all pages out of a window, or else leaves it online.
pub fn take_offline(window: Window) -> io::Result<()> {
    let size = sysfs::number(format!("{MEMORY}/block_size_bytes"), "", 16)?;
    let blocks = window.start / size..(window.start + window.size).div_ceil(size);
    let states = blocks.map(|block| format!("{MEMORY}/memory{block}/state"));
    let is_online = |state: &String| sysfs::read(state).is_ok_and(|it| it == "online");
    let online: Vec<_> = states.filter(is_online).collect();
    for (done, state) in online.iter().enumerate() {
        if let Err(cause) = set_offline(state) {
            (online[..done].iter()).try_for_each(|state| sysfs::write(state, MOVABLE))?;
            return Err(cause).during("move its pages, which may be pinned or have nowhere to go");
        }
    }
    Ok(())
}

/// The kernel tries to move a page until a signal comes, so a thread asks it to, and gets one.
fn set_offline(state: &str) -> io::Result<()> {
    extern "C" fn ignore(_: libc::c_int) {}
    let handler = ignore as extern "C" fn(_) as libc::sighandler_t;
    // SAFETY: the handler does nothing.
    unsafe { libc::signal(libc::SIGUSR1, handler) };
    let file = File::options().write(true).open(state)?;
    let (sender, result) = mpsc::channel();
    let writer = thread::spawn(move || sender.send(rustix::io::write(file, b"offline")));
    loop {
        match result.recv_timeout(TIMEOUT) {
            Ok(written) => return Ok(written.map(drop)?),
            // SAFETY: the thread has been neither joined nor detached.
            Err(_) => _ = unsafe { libc::pthread_kill(writer.as_pthread_t(), libc::SIGUSR1) },
        }
    }
}

/// daxctl fails on a driver that it can neither load nor find in libkmod's index of built-in ones.
/// That is a big-endian trie, here of one node with one empty value.
pub fn declare_built_in(driver: &str) -> io::Result<()> {
    const MAGIC: u32 = 0xb007_f457;
    const VERSION: u32 = 0x0002_0001;
    const HAS_PREFIX_AND_VALUES: u32 = 0b11 << 30;
    let header = [MAGIC, VERSION, HAS_PREFIX_AND_VALUES | 12].map(u32::to_be_bytes);
    let count_and_priority = [1, 0].map(u32::to_be_bytes);
    let (header, values) = (header.as_flattened(), count_and_priority.as_flattened());
    let index = [header, driver.as_bytes(), b"\0", values, b"\0"].concat();

    let folder = Path::new("/lib/modules").join(&*uname().release().to_string_lossy());
    let declared = fs::create_dir_all(&folder)
        .and_then(|()| File::create_new(folder.join("modules.builtin.bin")))
        .and_then(|mut file| file.write_all(&index));
    // An index or a read-only folder is the user's, who has brought their own modules.
    declared.or_else(|cause| match cause.kind() {
        ErrorKind::AlreadyExists | ErrorKind::ReadOnlyFilesystem => Ok(()),
        _ => Err(cause),
    })
}
