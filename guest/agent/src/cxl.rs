//! Putting each CXL region to its use, once the kernel has found it.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use cxlpod_protocol::Fabric;
use rustix::system::{finit_module, uname};

use crate::context::Context;
use crate::devices;

const POOL: &str = "/dev/cxlpod/pool";
const NEW_MEMORY: &str = "/sys/devices/system/memory/auto_online_blocks";

/// `kmem` is the driver that makes RAM of a DAX device.
pub fn set_up(fabric: &Fabric, kmem: io::Result<File>) -> io::Result<()> {
    // A region's DAX device is the last thing that the CXL drivers make for it.
    let mut peers = devices::wait_for("/sys/bus/dax/devices", "dax", fabric.devices as usize)?;
    if let Some(address) = fabric.pool {
        share(&take(&mut peers, address)?).during("set up the pool")?;
    }
    if let Some(address) = fabric.expander {
        let expander = take(&mut peers, address)?;
        let kmem = kmem.during("find kmem, for which the kernel needs CONFIG_DEV_DAX_KMEM=m")?;
        put_online(&expander, &peers, kmem).during("put the expander online")?;
        declare_built_in("device_dax").during("list the kernel's drivers")?;
    }
    Ok(())
}

fn take(devices: &mut Vec<PathBuf>, address: u64) -> io::Result<PathBuf> {
    let wanted = format!("{address:#x}\n");
    for at in 0..devices.len() {
        if fs::read_to_string(devices[at].join("resource"))? == wanted {
            return Ok(devices.swap_remove(at));
        }
    }
    Err(io::Error::other(format!(
        "no DAX device is at {address:#x}"
    )))
}

fn share(device: &Path) -> io::Result<()> {
    let name = device.file_name().unwrap_or_default();
    fs::write("/sys/bus/dax/drivers/device_dax/new_id", name.as_bytes())?;
    check_bound(device)?;
    fs::create_dir("/dev/cxlpod")?;
    symlink(Path::new("/dev").join(name), POOL)
}

/// The memory is movable, so nothing of the kernel's or of `/dpc` lands there, and it can be taken
/// offline again.
fn put_online(device: &Path, peers: &[PathBuf], kmem: File) -> io::Result<()> {
    // kmem takes every device that has a size and no driver, now and whenever daxctl asks it to.
    for peer in peers {
        fs::write(peer.join("size"), "0")?;
    }
    fs::write(NEW_MEMORY, "online_movable")?;
    finit_module(kmem, c"", 0)?;
    fs::write(NEW_MEMORY, "offline")?;
    check_bound(device)
}

/// daxctl fails on a driver that it can neither load nor find in libkmod's index of built-in ones.
/// That is a big-endian trie, here of one node with one empty value.
fn declare_built_in(driver: &str) -> io::Result<()> {
    const MAGIC: u32 = 0xb007_f457;
    const VERSION: u32 = 0x0002_0001;
    const HAS_PREFIX_AND_VALUES: u32 = 0b11 << 30;
    let header = [MAGIC, VERSION, HAS_PREFIX_AND_VALUES | 12].map(u32::to_be_bytes);
    let count_and_priority = [1, 0].map(u32::to_be_bytes);
    let (header, values) = (header.as_flattened(), count_and_priority.as_flattened());
    let index = [header, driver.as_bytes(), b"\0", values, b"\0"].concat();

    let folder = Path::new("/lib/modules").join(&*uname().release().to_string_lossy());
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("modules.builtin.bin"), index)
}

/// A driver's refusal shows only in the kernel's log.
fn check_bound(device: &Path) -> io::Result<()> {
    let driver = fs::read_link(device.join("driver"));
    driver.map(drop).during("bind its driver")
}
