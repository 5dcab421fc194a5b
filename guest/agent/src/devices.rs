//! Waiting for devices, which drivers go on finding after init has started.

use std::io;
use std::path::PathBuf;

use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, bind, recv, socket_with};

/// Waits until `folder` has `count` entries that start with `prefix`, and lists them.
pub fn wait_for(folder: &str, prefix: &str, count: usize) -> io::Result<Vec<PathBuf>> {
    const KERNEL_EVENTS: u32 = 1;
    let (family, kind) = (AddressFamily::NETLINK, SocketType::DGRAM);
    let events = socket_with(family, kind, SocketFlags::CLOEXEC, Some(KOBJECT_UEVENT))?;
    bind(&events, &SocketAddrNetlink::new(0, KERNEL_EVENTS))?;
    loop {
        let mut found = Vec::new();
        for entry in std::fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(prefix) {
                found.push(entry.path());
            }
        }
        if found.len() >= count {
            return Ok(found);
        }
        // Any event is a reason to look again, and so is the loss of some.
        let mut flags = RecvFlags::empty();
        while recv(&events, &mut [0; 1], flags).is_ok() {
            flags = RecvFlags::DONTWAIT;
        }
    }
}
