//! Block devices on persistent regions.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::sysfs;
use crate::context::Context;

const DEVICES: &str = "/sys/bus/nd/devices";

pub fn new_uuid() -> io::Result<String> {
    sysfs::read("/proc/sys/kernel/random/uuid")
}

/// The region's first namespace. If the labels have none, it is made from all that is free.
pub fn block_device(region: u64) -> io::Result<PathBuf> {
    let devices = Path::new(DEVICES);
    sysfs::read(devices.join("ndbus0/wait_probe"))?;
    let name = format!("namespace{region}.0");
    let namespace = devices.join(&name);
    let free = sysfs::read(devices.join(format!("region{region}/max_available_extent")))?;
    if sysfs::read(namespace.join("size"))? == "0" && free != "0" {
        sysfs::write(namespace.join("uuid"), new_uuid()?)?;
        sysfs::write(namespace.join("size"), free)?;
        sysfs::write("/sys/bus/nd/drivers/nd_pmem/bind", name)?;
    }
    Ok(format!("/dev/pmem{region}").into())
}

/// Writes out the region's block devices, and fails if one is mounted.
pub fn check_idle(region: u64) -> io::Result<()> {
    let first = format!("pmem{region}");
    let mut names = sysfs::names("/sys/block", &first)?;
    names.retain(|name| name.split('.').next() == Some(&first));
    for name in names {
        let (mut options, path) = (File::options(), format!("/dev/{name}"));
        let device = options.read(true).custom_flags(libc::O_EXCL).open(&path);
        let device = device.during(format_args!("take {path}, which must be unmounted first"))?;
        device.sync_all()?;
    }
    Ok(())
}
